//! GeoPackages, built here byte by byte from the standard. Another test reads one that GDAL wrote.

use bluelight_mapping::settings::TableFile;
use bluelight_mapping::{Mapper, Settings};
use rusqlite::Connection;

use crate::fixture::*;

/// A square from 0 to 1: a big-endian multipolygon around a little-endian polygon with heights.
fn blob() -> Vec<u8> {
    let mut blob =
        [&b"GP\0\x03"[..], &4326u32.to_le_bytes(), &[0; 32], &[0, 0, 0, 3, 0xee, 0, 0, 0, 1, 1]].concat();
    blob.extend([1003u32, 1, 5].iter().flat_map(|count| count.to_le_bytes()));
    blob.extend(
        [(0f64, 0f64), (1., 0.), (1., 1.), (0., 1.), (0., 0.)]
            .iter()
            .flat_map(|(x, y)| [*x, *y, 7.])
            .flat_map(f64::to_le_bytes),
    );
    blob
}

fn load(system: u32, geometry: &[u8], layer: Option<&str>) -> Result<Mapper, String> {
    let folder = Folder::new();
    let path = folder.write("areas.gpkg", "");
    let database = Connection::open(&path).unwrap();
    database
        .execute_batch(&format!(
            "PRAGMA synchronous = OFF;
             CREATE TABLE gpkg_spatial_ref_sys (srs_id, organization, organization_coordsys_id);
             INSERT INTO gpkg_spatial_ref_sys VALUES (100, 'EPSG', {system});
             CREATE TABLE gpkg_geometry_columns (table_name, column_name, geometry_type_name, srs_id);
             INSERT INTO gpkg_geometry_columns VALUES ('Psap \"A\"', 'shape', 'MULTIPOLYGON', 100), ('roads', 'g', 'LINESTRING', 100);
             CREATE TABLE 'Psap \"A\"' (fid INTEGER PRIMARY KEY, shape, ServiceURI, ServiceNum);"
        ))
        .unwrap();
    database.execute("INSERT INTO 'Psap \"A\"' VALUES (7, ?, 'sip:a@h', 911)", [geometry]).unwrap();
    let table = TableFile { layer: layer.map(str::to_owned), ..path.into() };
    Mapper::load(Settings { tables: vec![table], ..Settings::default() }).map_err(|faults| faults.to_string())
}

#[tokio::test]
async fn polygon_layers_route_and_others_are_passed_over() {
    let decision = decide(&load(6668, &blob(), None).unwrap(), &point(0.5, 0.5), "sos").await;
    assert_eq!((users(&decision), decision.routes[0].centre.number.as_deref()), (vec!["a"], Some("911")));
}

#[test]
fn faults_name_the_layer_and_the_feature() {
    assert!(load(2451, &blob(), None).err().unwrap().contains("\"EPSG:2451\" is projected"));
    assert!(load(4326, &blob(), Some("fire")).err().unwrap().ends_with("it has: Psap \"A\""));
    for length in (0..blob().len()).step_by(13) {
        assert!(
            load(4326, &blob()[..length], None)
                .err()
                .unwrap()
                .contains("feature 7 (sip:a@h): its geometry is damaged")
        );
    }
}

#[tokio::test]
async fn stray_points_and_lines_in_a_collection_are_passed_over() {
    let blob = blob();
    let (head, polygons) = blob.split_at(40);
    let point_and_line = [&[0, 0, 0, 0, 1][..], &[0; 16], &[0, 0, 0, 0, 2, 0, 0, 0, 2], &[0; 32]].concat();
    let collection = [head, &[0, 0, 0, 0, 7, 0, 0, 0, 3], &point_and_line, polygons].concat();
    assert_eq!(centre(&load(4326, &collection, None).unwrap(), &point(0.5, 0.5)).await, "a");
}
