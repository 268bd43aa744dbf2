//! Files as people have them: in other formats, cut short, in code pages, and wrong on every line.

use std::path::Path;

use bluelight_mapping::{Settings, Tables};
use serde_json::{Value, json};

use crate::fixture::*;

fn inspect(path: &Path) -> (Vec<String>, Vec<String>) {
    let (tables, errors) = Tables::inspect(&Settings { tables: vec![path.into()], ..Settings::default() });
    let messages = |faults: &[bluelight_formats::Fault]| faults.iter().map(|it| it.message.clone()).collect();
    (messages(&errors), messages(tables.warnings()))
}

/// The start of a ZIP archive, and a directory with these names.
fn zip(names: &[&str]) -> Vec<u8> {
    let header = |name: &&str| {
        [b"PK\x01\x02", &[0; 24][..], &[name.len() as u8, 0], &[0; 16], name.as_bytes()].concat()
    };
    b"PK\x03\x04".iter().copied().chain(names.iter().flat_map(header)).collect()
}

#[test]
fn esris_formats_get_the_whole_command_that_converts_them() {
    let folder = Folder::new();
    let shapes = folder.write("psap's.shp", b"\0\0\x27\x0a\0\0\0\0");
    let here = shapes.parent().unwrap();
    std::fs::create_dir(here.join("gis.gdb")).unwrap();
    let zipped = zip(&["__MACOSX/d/._PSAP.SHP", "d/PSAP.shp.xml.txt", "d/PSAP.SHP"]);
    for (path, files) in [
        (shapes.clone(), r"'/psap'\''s.gpkg' '/psap'\''s.shp'"),
        (folder.write("a.dbf", b"\x03"), "'/a.gpkg' '/a.shp'"),
        (here.join("gis.gdb/"), "'/gis.gpkg' '/gis.gdb/'"),
        (folder.write("b.zip", zipped), "'/b.gpkg' '/vsizip//b.zip/d/PSAP.SHP'"),
        (folder.write("c.zip", zip(&["c.gdb/a01.gdbtable"])), "'/c.gpkg' '/vsizip//c.zip/c.gdb'"),
        (folder.write("f.zip", zip(&["d/fire.shp", "d/psap.shp"])), "'/f.gpkg' '/vsizip//f.zip/d'"),
        (folder.write("g.zip", zip(&["fire.shp", "psap.shp"])), "'/g.gpkg' '/vsizip//g.zip/'"),
        (folder.write("d.kml", "<kml/>"), "'/d.gpkg' '/d.kml'"),
    ] {
        let error = inspect(&path).0.concat().replace(here.to_str().unwrap(), "");
        assert!(error.contains("`ogr2ogr -f GPKG -t_srs EPSG:4326 "), "{error}");
        assert!(error.ends_with(&format!(" {files}`")), "{error}");
    }
    let apart = inspect(&folder.write("h.zip", zip(&["a/fire.shp", "b/psap.shp"]))).0.concat();
    assert!(apart.contains("2 shapefiles") && apart.contains("b/psap.shp"), "{apart}");
    assert!(inspect(&folder.write("e.xlsx", zip(&["xl/workbook.xml"]))).0[0].contains("a workbook"));
}

#[test]
fn an_export_that_says_it_is_cut_short_draws_a_warning() {
    let folder = Folder::new();
    for (members, warnings) in [
        (json!({"properties": {"exceededTransferLimit": true}}), 1),
        (json!({"exceededTransferLimit": true}), 1),
        (json!({"exceededTransferLimit": false, "properties": null}), 0),
    ] {
        let mut export: Value = members;
        export["type"] = json!("FeatureCollection");
        export["features"] = json!([area("a", [0., 0., 1., 1.], json!({}))]);
        let (errors, found) = inspect(&folder.write("t", export.to_string()));
        assert_eq!((errors.len(), found.len()), (0, warnings));
        assert!(found.iter().all(|warning| warning.contains("districts are missing")));
    }
}

#[test]
fn a_guessed_encoding_is_named_once() {
    let folder = Folder::new();
    let drawn = geojson(&[area("a", [0., 0., 1., 1.], json!({"Name": "강남구"}))]);
    for text in ["A3,ServiceURI\n강남구,sip:a@h\n", &drawn] {
        let (_, warnings) = inspect(&folder.write("t", encoding_rs::EUC_KR.encode(text).0));
        assert!(matches!(&warnings[..], [only] if only.contains("read as Shift_JIS")), "{warnings:?}");
    }
}

#[test]
fn errors_stop_at_a_hundred_over_all_files() {
    let rows = format!("A1,ServiceURI\n{}", "MD,nonsense\n".repeat(70));
    let features = geojson(&vec![area("a", [0., 0., 1., 1.], json!({"ServiceURI": "nonsense"})); 70]);
    for tables in [[&rows, &features, &rows], [&features, &rows, &features]] {
        let (_, errors) = Tables::inspect(&Folder::new().settings(&tables.map(String::as_str)));
        assert_eq!(errors.len(), 100);
        assert!(errors[99].file.ends_with("t1") && errors[99].message.contains("reading stopped"));
    }
}

#[tokio::test]
async fn a_name_loses_its_direction_marks_and_stays_a_name() {
    let mapper = mapper(&["A1,ServiceURI,Name\nDU,sip:a@h,\u{202b}شرطة\u{200f} دبي\u{202c}\n"]);
    let decision = decide(&mapper, &crate::civic::address("A1=DU"), "sos").await;
    assert_eq!(decision.routes[0].centre.name.as_deref(), Some("شرطة دبي"));

    let document = "<geopriv><location-info><Point><pos>1 1</pos></Point></location-info>\
        <method>\u{200f}GPS</method></geopriv>";
    let located = locate(&mapper, &[], "application/pidf+xml", document.as_bytes()).await;
    assert_eq!(located.location.unwrap().method.as_deref(), Some("GPS"));
}
