//! What a boundary file gives, and the formats that must be converted first.

use std::collections::BTreeSet;
use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

use bluelight_formats::{Fault, text};
use geo::LineString;

/// A feature of a boundary file, not yet checked.
pub(super) struct Feature {
    pub place: String,
    /// By [`key`](bluelight_formats::text::key) of their names.
    pub values: HashMap<String, String>,
    /// The rings of each polygon.
    pub polygons: Result<Vec<Vec<LineString>>, String>,
}

/// What checks a feature and adds it to the tables.
pub(super) type Take<'a> = dyn FnMut(Feature) -> Result<(), Fault> + 'a;

/// Whether the file is SQLite, as a GeoPackage is. Esri's formats are refused.
pub(super) fn is_geopackage(path: &Path) -> Result<bool, Fault> {
    let (head, name) = (bytes_at(path, SeekFrom::Start(0), 16), path.to_string_lossy());
    let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    let (what, source) = match extension.as_str() {
        _ if head == b"SQLite format 3\0" => return Ok(true),
        "gdb" if path.is_dir() => ("a file geodatabase", name.into_owned()),
        "dbf" | "shx" | "prj" if !head.is_empty() => {
            ("part of a shapefile", path.with_extension("shp").display().to_string())
        }
        _ if head.starts_with(b"\0\0\x27\x0a") => ("a shapefile", name.into_owned()),
        _ if head.starts_with(b"PK\x03\x04") => return zipped_esri(path).map_or(Ok(false), Err),
        _ => return Ok(false),
    };
    Err(unconverted(path, what, &source))
}

/// The fault of a file in another format, with the command that converts it. GDAL knows the file as `source`.
pub(super) fn unconverted(path: &Path, what: &str, source: &str) -> Fault {
    let quoted = |name: &str| format!("'{}'", name.replace('\'', r"'\''"));
    let files = [quoted(&path.with_extension("gpkg").to_string_lossy()), quoted(source)].join(" ");
    let command =
        format!("ogr2ogr -f GPKG -t_srs EPSG:4326 -nlt PROMOTE_TO_MULTI -nlt CONVERT_TO_LINEAR {files}");
    Fault::new(path, format!("it is {what}: convert it to a GeoPackage, with `{command}`"))
}

/// The fault of a ZIP archive that holds Esri's formats. The command leaves no layer out unsaid.
fn zipped_esri(path: &Path) -> Option<Fault> {
    let members = esri_members(path);
    let source = |member: &str| format!("/vsizip/{}/{member}", path.display());
    let folder_of = |member: &String| member.rsplit_once('/').map_or("", |(folder, _)| folder).to_owned();
    let first = members.first()?;
    let is_beside = |member: &String| {
        member.to_ascii_lowercase().ends_with(".shp") && folder_of(member) == folder_of(first)
    };
    Some(if members.len() == 1 {
        unconverted(path, "a zipped shapefile or geodatabase", &source(first))
    } else if members.iter().all(is_beside) {
        unconverted(path, "a zipped folder of shapefiles", &source(&folder_of(first)))
    } else {
        let others: Vec<_> =
            members.iter().skip(1).take(8).map(|member| text::excerpt(member).to_string()).collect();
        let what = format!(
            "an archive of {} shapefiles or geodatabases, and each needs a file of its own, also {}. For the first",
            members.len(),
            others.join(", ")
        );
        unconverted(path, &what, &source(first))
    })
}

/// The shapefiles and geodatabases in the directory that ends a ZIP archive (APPNOTE 4.3.12).
fn esri_members(path: &Path) -> BTreeSet<String> {
    const TAIL: u64 = 1 << 20;
    let tail =
        bytes_at(path, SeekFrom::Start(path.metadata().map_or(0, |it| it.len()).saturating_sub(TAIL)), TAIL);
    let member_at = |at: usize| {
        let length = u16::from_le_bytes(*tail.get(at + 28..)?.first_chunk()?);
        let name = String::from_utf8_lossy(tail.get(at + 46..)?.get(..length.into())?);
        let lower = name.to_ascii_lowercase() + "/";
        let end = lower.find(".shp/").or_else(|| lower.find(".gdb/"))? + ".shp".len();
        (!name.starts_with("__MACOSX")).then(|| name[..end].to_owned())
    };
    memchr::memmem::find_iter(&tail, b"PK\x01\x02").filter_map(member_at).collect()
}

/// Nothing for a pipe, which can be read only once.
fn bytes_at(path: &Path, start: SeekFrom, length: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    if path.is_file()
        && let Ok(mut file) = File::open(path)
        && file.seek(start).is_ok()
    {
        let _ = file.take(length).read_to_end(&mut bytes);
    }
    bytes
}
