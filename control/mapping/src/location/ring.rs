//! Rings on the plane of longitude and latitude: the antimeridian, and what makes one invalid.

use geo::line_intersection::{LineIntersection, line_intersection};
use geo::{Area, BooleanOps, BoundingRect, Coord, Line, LineString, MultiPolygon, Polygon, Rect, Translate};
use rstar::RTree;

use super::crs;

/// A flaw that leaves more than this part of a feature in doubt refuses it. Smaller ones are common in
/// published boundaries, where simplifying has pinched a coast.
const TOLERATED: f64 = 0.02;

/// Makes a closed ring that crosses the antimeridian continuous, by letting longitudes run past 180. An edge
/// takes the shorter way round, unless the ring then fails to enclose anything, as one round the globe does.
pub(crate) fn unwrap(ring: &mut LineString) {
    if ring.lines().all(|edge| edge.dx().abs() <= 180.0) {
        return;
    }
    let mut shift = 0.0;
    let shifted = ring.lines().map(|edge| {
        if edge.dx().abs() > 180.0 {
            shift -= 360f64.copysign(edge.dx());
        }
        Coord { x: edge.end.x + shift, y: edge.end.y }
    });
    let unwrapped: LineString = ring.0.first().copied().into_iter().chain(shifted).collect();
    if unwrapped.is_closed() && Polygon::new(unwrapped.clone(), Vec::new()).unsigned_area() > 0.0 {
        *ring = unwrapped;
    }
}

/// The polygon of an outer ring and its holes, all on the same side of the antimeridian.
pub(crate) fn polygon(mut rings: Vec<LineString>) -> Option<Polygon> {
    rings.iter_mut().for_each(unwrap);
    let middle = rings.first()?.bounding_rect()?.center().x;
    let exterior = rings.remove(0);
    for hole in &mut rings {
        hole.translate_mut(((middle - hole.0.first()?.x) / 360.0).round() * 360.0, 0.0);
    }
    Some(Polygon::new(exterior, rings))
}

/// The shifts that bring a box to each place where it may meet others, which may also run past 180.
pub(crate) fn shifts(own: Rect, others: Rect) -> impl Iterator<Item = f64> {
    let meets =
        move |shift: &f64| own.min().x + shift <= others.max().x && own.max().x + shift >= others.min().x;
    [0.0, 360.0, -360.0].into_iter().filter(meets)
}

/// The polygon without most of its corners outside `rect`, and unchanged inside it. A corner can go when it
/// and its neighbours are all beyond the same side, so measuring a caller's circle doesn't cost a whole coast.
pub(crate) fn thin_outside(polygon: &Polygon, rect: Rect) -> Polygon {
    let (min, max) = (rect.min(), rect.max());
    let sides = |at: &Coord| {
        u8::from(at.x < min.x)
            | (u8::from(at.x > max.x) << 1)
            | (u8::from(at.y < min.y) << 2)
            | (u8::from(at.y > max.y) << 3)
    };
    let thin = |ring: &LineString| {
        let mut kept: Vec<Coord> = Vec::new();
        for next in ring.coords() {
            if matches!(&kept[..], [.., before, last] if sides(before) & sides(last) & sides(next) != 0) {
                kept.pop();
            }
            kept.push(*next);
        }
        LineString(kept)
    };
    Polygon::new(thin(polygon.exterior()), polygon.interiors().iter().map(thin).collect())
}

/// A point at which the ring crosses itself or passes again.
pub(crate) fn crossing(ring: &LineString) -> Option<Coord> {
    let meet = |a: &Line, b: &Line| match line_intersection(*a, *b)? {
        // Edges in a row meet at their common corner.
        LineIntersection::SinglePoint { intersection, .. } => {
            let in_a_row =
                (a.end == b.start && a.end == intersection) || (b.end == a.start && b.end == intersection);
            (!in_a_row).then_some(intersection)
        }
        LineIntersection::Collinear { intersection } => Some(intersection.start),
    };
    let edges: Vec<Line> = ring.lines().filter(|edge| edge.start != edge.end).collect();
    let mut corners: Vec<Coord> = edges.iter().map(|edge| edge.start).collect();
    corners.sort_unstable_by(|a, b| a.x.total_cmp(&b.x).then(a.y.total_cmp(&b.y)));
    let repeated = corners.windows(2).find(|pair| pair[0] == pair[1]).map(|pair| pair[0]);
    repeated.or_else(|| {
        let tree = RTree::bulk_load(edges);
        let pairs = tree.intersection_candidates_with_other_tree(&tree);
        pairs.filter(|(a, b)| std::ptr::from_ref(*a) < std::ptr::from_ref(*b)).find_map(|(a, b)| meet(a, b))
    })
}

/// Checks the polygons of a feature, each given as its rings. Returns them, with any flaw that was tolerated.
pub(crate) fn validate(polygons: Vec<Vec<LineString>>) -> Result<(MultiPolygon, Option<String>), String> {
    for ring in polygons.iter().flatten() {
        check_range(ring)?;
        if ring.0.len() < 4 {
            return Err("a ring is invalid: it needs at least four positions".into());
        }
        if !ring.is_closed() {
            return Err("a ring is invalid: it is not closed; its last position must repeat its first".into());
        }
    }
    let mut flaw = None;
    let (mut sound, mut doubtful) = (Vec::new(), 0.0);
    for polygon in polygons.into_iter().filter_map(polygon) {
        let Some(found) = flaw_of(&polygon) else {
            sound.push(polygon);
            continue;
        };
        let repaired = repair(&polygon);
        doubtful += (repaired.unsigned_area() - signed_sum(&polygon)).abs();
        sound.extend(repaired);
        flaw.get_or_insert(found);
    }
    let area = MultiPolygon(sound);
    match flaw {
        Some(flaw) if doubtful > TOLERATED * area.unsigned_area() => {
            Err(format!("{flaw}; repair it, with `ogr2ogr -makevalid` for one"))
        }
        _ if area.unsigned_area() <= 0.0 => Err("a ring is invalid: it encloses no area".into()),
        flaw => Ok((area, flaw.map(|flaw| format!("{flaw}; little of the area is in doubt, so it is used")))),
    }
}

fn check_range(ring: &LineString) -> Result<(), String> {
    // Longitudes to 360 are one way to write an area across the antimeridian.
    match ring.coords().find(|at| !(at.x.abs() <= 360.0 && at.y.abs() <= 90.0)) {
        None => Ok(()),
        Some(Coord { x, y }) if x.abs() <= 90.0 && y.abs() <= 180.0 => Err(format!(
            "the axes look swapped: in [{x}, {y}] the latitude is beyond 90; put longitude first"
        )),
        Some(Coord { x, y }) => {
            Err(format!("[{x}, {y}] is not in degrees and looks projected: {}", crs::REPROJECT))
        }
    }
}

fn filled(ring: &LineString) -> Polygon {
    Polygon::new(ring.clone(), Vec::new())
}

fn flaw_of(polygon: &Polygon) -> Option<String> {
    let mut rings = [polygon.exterior()].into_iter().chain(polygon.interiors());
    if let Some(Coord { x, y }) = rings.find_map(crossing) {
        return Some(format!("a ring is invalid: it self-intersects at [{x:.6}, {y:.6}]"));
    }
    let strays = !polygon.interiors().is_empty()
        && (repair(polygon).unsigned_area() - signed_sum(polygon)).abs() > 1e-5 * signed_sum(polygon).abs();
    strays.then(|| "a ring is invalid: a hole lies outside its polygon or in another hole".into())
}

/// The area that the polygon would have if it were valid.
fn signed_sum(polygon: &Polygon) -> f64 {
    let holes: f64 = polygon.interiors().iter().map(|hole| filled(hole).unsigned_area()).sum();
    filled(polygon.exterior()).unsigned_area() - holes
}

/// What is inside the outer ring and in no hole.
fn repair(polygon: &Polygon) -> MultiPolygon {
    filled(polygon.exterior()).difference(&polygon.interiors().iter().map(filled).collect::<MultiPolygon>())
}

#[cfg(test)]
mod tests {
    use super::*;

    const SQUARE: &[(f64, f64)] = &[(0., 0.), (9., 0.), (9., 9.), (0., 9.), (0., 0.)];

    fn validated(rings: &[&[(f64, f64)]]) -> Result<(f64, bool), String> {
        let (area, flaw) = validate(vec![rings.iter().map(|ring| ring.to_vec().into()).collect()])?;
        Ok((area.unsigned_area().round(), flaw.is_some()))
    }

    #[test]
    fn the_antimeridian_is_crossed_the_short_way_but_the_globe_stays_whole() {
        let across = [(179., 0.), (-177., 0.), (-177., 4.), (179., 4.), (179., 0.)];
        let hole = [(-179., 1.), (-178., 1.), (-178., 2.), (-179., 2.), (-179., 1.)];
        assert_eq!(validated(&[&across, &hole]), Ok((15.0, false)));
        let globe = [(-180., -90.), (180., -90.), (180., 90.), (-180., 90.), (-180., -90.)];
        assert_eq!(validated(&[&globe]), Ok((64_800.0, false)));
    }

    #[test]
    fn a_small_pinch_is_tolerated_and_real_doubt_is_not() {
        let pinched = [(0., 0.), (9., 0.), (9., 9.1), (9.1, 9.), (0., 9.), (0., 0.)];
        assert_eq!(validated(&[&pinched]), Ok((81.0, true)));
        for (rings, cause) in [
            (&[&[(0., 0.), (9., 9.), (9., 0.), (0., 9.), (0., 0.)][..]][..], "self-intersects at [4.5"),
            (
                &[&[(0., 0.), (4., 4.), (9., 9.), (9., 0.), (4., 4.), (0., 9.), (0., 0.)]],
                "self-intersects at [4.0",
            ),
            (&[SQUARE, &[(20., 0.), (25., 0.), (25., 5.), (20., 0.)]], "a hole lies outside"),
            (&[&SQUARE[..4]], "not closed"),
            (&[&[(0., 0.), (1., 1.), (0., 0.)]], "four positions"),
            (&[&[(0., 0.), (1., 1.), (2., 2.), (0., 0.)]], "no area"),
            (&[&[(35., 139.); 4]], "swapped"),
            (&[&[(15e6, 4e6); 4]], "projected"),
        ] {
            let fault = validated(rings).unwrap_err();
            assert!(fault.contains(cause), "{fault}");
        }
    }
}
