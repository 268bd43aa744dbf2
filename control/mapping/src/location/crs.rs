//! Coordinate reference systems.

use bluelight_formats::text;

/// WGS 84 in two and three dimensions, and the national datums that agree with it to a couple of metres:
/// NAD83 and its later forms, ETRS89, JGD2000, JGD2011, GDA94, GDA2020 and NZGD2000.
const GEOGRAPHIC: [u32; 12] = [4326, 4979, 4269, 4617, 6318, 4258, 4612, 6668, 4283, 7844, 4167, 4759];

/// Whether a name such as `urn:ogc:def:crs:EPSG::4326` or `EPSG:6668` means degrees that can be taken as
/// WGS 84.
pub(crate) fn is_geographic(name: &str) -> bool {
    let code = name.rsplit([':', '/', '#']).next().unwrap_or_default().trim();
    ["CRS84", "CRS84h", "CRS83", "WGS84"].iter().any(|known| known.eq_ignore_ascii_case(code))
        || code.parse().is_ok_and(|code| GEOGRAPHIC.contains(&code))
}

/// The fault of a file in another system.
pub(crate) fn refusal(name: &str) -> String {
    let name = text::excerpt(name);
    format!("its coordinate system {name} is projected or on another datum: {REPROJECT}")
}

pub(super) const REPROJECT: &str =
    "convert it to WGS 84 longitude and latitude, with `ogr2ogr -t_srs EPSG:4326`";
