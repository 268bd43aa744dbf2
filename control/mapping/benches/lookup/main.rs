//! What a look-up costs among 3,221 US counties, against one among Tokyo's 63 areas; and what large tables cost.
//!
//! `BLUELIGHT_CORPUS=... cargo bench -p bluelight-mapping`. It fails if the ratio for points is above 3, or
//! a large table misses its target.

mod large;

use std::error::Error;
use std::hint::black_box;
use std::path::Path;
use std::time::{Duration, Instant};

use bluelight_classifier::ServiceUrn;
use bluelight_mapping::settings::TableFile;
use bluelight_mapping::{Location, Mapper, Position, Settings, Shape};
use tokio::runtime::Runtime;

const PLACES: usize = 20_000;
const ROUNDS: usize = 9;
const TARGET: f64 = 3.0;

/// A file, the property that names an area, and the box, as south, west, north and east, that callers are drawn from.
const MAPS: [(&str, &str, &str, [f64; 4]); 2] = [
    ("Tokyo, 63 areas", "geo/jp-tokyo-municipalities.geojson", "N03_007", [35.5, 138.9, 35.9, 139.95]),
    ("US, 3,221 counties", "geo/us-counties-fips.geojson", "id", [24.0, -125.0, 49.5, -66.0]),
];

struct Case {
    mapper: Mapper,
    loading: Duration,
    /// Uniformly random, and all covered by some boundary, because a miss is cheaper.
    positions: Vec<Position>,
}

impl Case {
    fn new(
        runtime: &Runtime,
        path: &Path,
        code: &str,
        [south, west, north, east]: [f64; 4],
    ) -> Result<Self, Box<dyn Error>> {
        let table =
            TableFile { properties: format!("uri=sip:{{{code}}}@example.net").parse()?, ..path.into() };
        let start = Instant::now();
        let mapper = Mapper::load(Settings { tables: vec![table], ..Settings::default() })?;
        let (loading, mut positions, mut seed) = (start.elapsed(), Vec::new(), 1u64);
        let mut between = |low: f64, high: f64| {
            seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
            low + (high - low) * (seed >> 11) as f64 / (1u64 << 53) as f64
        };
        while positions.len() < PLACES {
            let position = Position::new(between(south, north), between(west, east))?;
            if !runtime.block_on(mapper.map(Some(&Location::at(position)), ServiceUrn::SOS)).is_default() {
                positions.push(position);
            }
        }
        Ok(Self { mapper, loading, positions })
    }

    /// Nanoseconds for one whole decision.
    async fn time(&self, shape: fn(Position) -> Shape) -> f64 {
        let start = Instant::now();
        for position in &self.positions {
            let location = Location { shape: Some(shape(*position)), ..Location::default() };
            black_box(self.mapper.map(Some(&location), ServiceUrn::SOS).await);
        }
        start.elapsed().as_nanos() as f64 / PLACES as f64
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    if !large::run()? {
        return Ok(());
    }
    let Some(corpus) = std::env::var_os("BLUELIGHT_CORPUS") else {
        println!("boundaries are skipped: BLUELIGHT_CORPUS is not set");
        return Ok(());
    };
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    let [few, many] =
        MAPS.map(|(_, file, code, bounds)| Case::new(&runtime, &Path::new(&corpus).join(file), code, bounds));
    let cases = [few?, many?];
    // Rounds alternate between the maps, so that both meet the same noise.
    let medians = |shape| {
        let rounds: Vec<[f64; 2]> =
            (0..ROUNDS).map(|_| cases.each_ref().map(|case| runtime.block_on(case.time(shape)))).collect();
        [0, 1].map(|map| {
            let mut times: Vec<f64> = rounds.iter().map(|round| round[map]).collect();
            times.sort_by(f64::total_cmp);
            times[ROUNDS / 2]
        })
    };
    let points = medians(Shape::point);
    let circles = medians(|centre| Shape::Circle { centre, altitude: None, radius: 100.0 });
    println!("{:20} {:>9} {:>10} {:>14}", "", "load", "point", "100 m circle");
    for (map, (name, ..)) in MAPS.iter().enumerate() {
        println!(
            "{name:20} {:6} ms {:7.0} ns {:11.0} ns",
            cases[map].loading.as_millis(),
            points[map],
            circles[map]
        );
    }
    let ratio = points[1] / points[0];
    println!("{:20} {:9} {ratio:10.2} {:14.2}", "ratio", "", circles[1] / circles[0]);
    if ratio > TARGET { Err(format!("the ratio is above {TARGET}").into()) } else { Ok(()) }
}
