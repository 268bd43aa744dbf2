//! Independent implementations: GEOS and GDAL, libxml2, and Kamailio.

mod geometry;
mod kamailio;
mod schema;
