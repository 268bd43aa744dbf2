//! What a boundary file gives, and the formats that must be converted first.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

use bluelight_formats::Fault;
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
        _ if head.starts_with(b"PK\x03\x04")
            && let Some(member) = esri_member(path) =>
        {
            ("a zipped shapefile or geodatabase", format!("/vsizip/{name}/{member}"))
        }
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

/// The first shapefile or geodatabase in the directory that ends a ZIP archive (APPNOTE 4.3.12).
fn esri_member(path: &Path) -> Option<String> {
    const TAIL: u64 = 1 << 20;
    let tail = bytes_at(path, SeekFrom::Start(path.metadata().ok()?.len().saturating_sub(TAIL)), TAIL);
    memchr::memmem::find_iter(&tail, b"PK\x01\x02").find_map(|at| {
        let length = u16::from_le_bytes(*tail.get(at + 28..)?.first_chunk()?);
        let name = String::from_utf8_lossy(tail.get(at + 46..)?.get(..length.into())?);
        let lower = name.to_ascii_lowercase() + "/";
        let end = lower.find(".shp/").or_else(|| lower.find(".gdb/"))? + ".shp".len();
        (!name.starts_with("__MACOSX")).then(|| name[..end].to_owned())
    })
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
