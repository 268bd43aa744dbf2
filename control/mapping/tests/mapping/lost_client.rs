//! Asking other LoST servers, for calls and for our own clients.

use bluelight_mapping::settings::Server;
use bluelight_mapping::{Basis, Mapper, Settings};
use serde_json::{Value, json};

use crate::fixture::*;
use crate::web::Web;

fn node(name: &str, features: &[Value], servers: &[(&str, &[&Web])], adjust: fn(&mut Settings)) -> Mapper {
    let table = geojson(features);
    mapper_with(&[table.as_str()][..features.len().min(1)], |settings| {
        let server = |(name, webs): &(&str, &[&Web])| Server {
            name: name.parse().unwrap(),
            urls: webs.iter().map(|web| web.url()).collect(),
        };
        (settings.lost.name, settings.lost.servers) =
            (name.parse().unwrap(), servers.iter().map(server).collect());
        settings.lost.deadline_ms = 60_000;
        adjust(settings);
    })
}

/// The server `far.example`, which has a county with a city in it.
fn far() -> Web {
    let web = Web::start(None);
    web.host(node(
        "far.example",
        &[area("far", [10., 10., 12., 12.], json!({})), area("city", [11., 11., 11.5, 11.5], json!({}))],
        &[],
        |_| {},
    ));
    web
}

fn near(replicas: &[&Web]) -> Mapper {
    node("near.example", &[area("near", [0., 0., 2., 2.], json!({}))], &[("far.example", replicas)], |_| {})
}

async fn outcome(mapper: &Mapper, latitude: f64, longitude: f64) -> (String, Basis) {
    let decision = decide(mapper, &point(latitude, longitude), "sos").await;
    (users(&decision).join(" "), decision.basis)
}

fn mapping(uri: &str, expires: &str) -> Option<(u16, String)> {
    Some((
        200,
        request(
            "findServiceResponse",
            "",
            &format!(r#"<mapping expires="{expires}"><uri>{uri}</uri></mapping>"#),
        ),
    ))
}

#[tokio::test]
async fn an_answer_is_cached_for_its_boundary_and_no_further() {
    let far = far();
    let near = near(&[&far]);
    assert_eq!(outcome(&near, 1., 1.).await, ("near default".into(), Basis::Boundary));
    assert_eq!(outcome(&near, 10.5, 10.5).await, ("far default".into(), Basis::Lost));
    assert_eq!(outcome(&near, 11.9, 10.1).await, ("far default".into(), Basis::Cache));
    assert_eq!(far.requests().len(), 1);
    assert_eq!(outcome(&near, 11.2, 11.2).await, ("city default".into(), Basis::Lost));
    assert_eq!(outcome(&near, 50., 50.).await, ("default".into(), Basis::Default));
    assert!(near.knows_centre("sip:far@h"));
}

#[tokio::test]
async fn a_failed_replica_gives_way_and_is_then_asked_last() {
    let errors = request("errors", "", "<internalError/>");
    for reply in
        [(500, String::new()), (200, "<html/>".into()), (200, errors), mapping("", "NO-CACHE").unwrap()]
    {
        let (broken, good) = (Web::start(Some(reply)), Web::start(mapping("sip:good@h", "NO-CACHE")));
        let near = near(&[&broken, &good]);
        for _ in 0..2 {
            assert_eq!(outcome(&near, 11., 11.).await, ("good default".into(), Basis::Lost));
        }
        assert_eq!((broken.requests().len(), good.requests().len()), (1, 2));
    }
}

#[tokio::test]
async fn the_last_good_answer_serves_when_all_fail_but_not_after_a_refusal() {
    let far = Web::start(mapping("sip:old@h", "2001-01-01T00:00:00Z"));
    let near = near(&[&far]);
    assert_eq!(outcome(&near, 11., 11.).await, ("old default".into(), Basis::Lost));
    far.answer(|_| Some((503, String::new())));
    assert_eq!(outcome(&near, 11., 11.).await, ("old default".into(), Basis::Cache));
    assert_eq!(outcome(&near, 12., 12.).await.1, Basis::Default);
    far.answer(|_| Some((200, request("errors", "", "<notFound/>"))));
    assert_eq!(outcome(&near, 11., 11.).await.1, Basis::Default);
    far.answer(|_| Some((503, String::new())));
    assert_eq!(outcome(&near, 11., 11.).await.1, Basis::Default);
}

#[tokio::test]
async fn a_silent_server_costs_a_call_only_the_deadline() {
    let near = node("near.example", &[], &[("far.example", &[&Web::start(None)])], |settings| {
        settings.lost.deadline_ms = 50
    });
    assert_eq!(outcome(&near, 11., 11.).await.0, "default");
    let answer = ask(&near, &find_service(&gml_point(11., 11.), "sos", r#"recursive="true""#)).await;
    assert_eq!(gist(&answer), "sip:default@h defaultMappingReturned serverTimeout");
}

#[tokio::test]
async fn a_server_that_lacks_a_service_is_asked_for_its_parent() {
    let far = Web::start(None);
    far.answer(|body| {
        if body.contains("sos.gas") {
            Some((200, request("errors", "", "<serviceNotImplemented/>")))
        } else {
            mapping("sip:any@h", "NO-CACHE")
        }
    });
    assert_eq!(users(&decide(&near(&[&far]), &point(11., 11.), "sos.gas").await)[0], "any");
}

#[tokio::test]
async fn a_client_is_redirected_or_answered_by_recursion_as_it_asks() {
    let near = near(&[&far()]);
    let location = gml_point(10.5, 10.5);
    assert_eq!(gist(&ask(&near, &find_service(&location, "sos", "")).await), "far.example");
    for id in ["l1", "from-the-cache"] {
        let answer =
            ask(&near, &find_service(&location.replace("l1", id), "sos", r#"recursive="true""#)).await;
        assert_eq!(
            (gist(&answer).as_str(), attributes(&answer, "locationUsed", "id")),
            ("sip:far@h", vec![id])
        );
        assert_eq!(attributes(&answer, "via", "source"), ["near.example", "far.example"]);
    }
    assert_eq!(gist(&ask(&near, &request("listServicesByLocation", "", &location)).await), "urn:service:sos");
}

#[tokio::test]
async fn streets_and_areas_can_each_belong_to_another_server() {
    let (one, two) =
        (Web::start(mapping("sip:one@h", "NO-CACHE")), Web::start(mapping("sip:two@h", "NO-CACHE")));
    let streets =
        "A3,RD,LostServer,ServiceURI\nLaurel,Main,one.example,\nLaurel,High,two.example,sip:stand-in@h\n";
    let near = mapper_with(
        &[
            streets,
            &geojson(&[area("", [0., 0., 2., 2.], json!({"ServiceURI": "", "LostServer": "two.example"}))]),
        ],
        |settings| {
            settings.lost.servers = [("one.example", &one), ("two.example", &two)]
                .map(|(name, web)| Server { name: name.parse().unwrap(), urls: vec![web.url()] })
                .into();
            settings.lost.deadline_ms = 60_000;
        },
    );
    let street = |name| crate::civic::address(&format!("A3=Laurel,RD={name}"));
    for (location, expected) in [
        (street("Main"), "one"),
        (street("High"), "two"),
        (point(1., 1.), "two"),
        (street("Other"), "default"),
    ] {
        assert_eq!(centre(&near, &location).await, expected);
    }
    two.answer(|_| Some((503, String::new())));
    assert_eq!(centre(&near, &street("High")).await, "stand-in");
}

#[tokio::test]
async fn redirects_are_followed_to_configured_servers_only_and_loops_end() {
    let redirect = |target: &str| Some((200, request("redirect", &format!(r#"target="{target}""#), "")));
    let guide = Web::start(redirect("far.example"));
    let delegated = area("", [60., 60., 61., 61.], json!({"LostServer": "far.example"}));
    let near = node(
        "near.example",
        &[delegated].map(|mut area| {
            area["properties"]["ServiceURI"].take();
            area
        }),
        &[("guide.example", &[&guide]), ("far.example", &[&far()])],
        |_| {},
    );
    assert_eq!(outcome(&near, 10.5, 10.5).await.0, "far default");
    for (target, reason) in
        [("stranger.example", "not among lost.servers"), ("guide.example", "would make a loop")]
    {
        guide.answer(move |_| redirect(target));
        let decision = decide(&near, &point(40., 40.), "sos").await;
        assert!(decision.is_default() && decision.steps().any(|step| step.contains(reason)), "{decision:?}");
    }
}

#[tokio::test]
async fn two_servers_that_refer_to_each_other_report_a_loop() {
    let (a, b) = (Web::start(None), Web::start(None));
    // Each knows the other by a name that isn't its own, so only the path can show the loop.
    a.host(node("a.example", &[], &[("other-of-a.example", &[&b])], |_| {}));
    b.host(node("b.example", &[], &[("other-of-b.example", &[&a])], |_| {}));
    let answer = ask(&near(&[&a]), &find_service(&gml_point(40., 40.), "sos", r#"recursive="true""#)).await;
    assert_eq!((gist(&answer).as_str(), a.requests().len(), b.requests().len()), ("loop", 2, 1));
}

#[tokio::test]
async fn servers_that_were_given_no_names_tell_each_other_apart_and_know_themselves() {
    let far = Web::start(None);
    far.host(mapper(&[&geojson(&[area("far", [10., 10., 12., 12.], json!({}))])]));
    let near = mapper_with(&[], |settings| {
        settings.lost.servers.extend(Server::at(vec![far.url()]));
        settings.lost.deadline_ms = 60_000;
    });
    assert_eq!(outcome(&near, 11., 11.).await, ("far default".into(), Basis::Lost));
    let via = format!(r#"<path><via source="{}"/></path>"#, near.settings().lost.name);
    assert_eq!(gist(&ask(&near, &find_service(&(gml_point(11., 11.) + &via), "sos", "")).await), "loop");
}

#[tokio::test]
async fn a_shape_that_is_mostly_elsewhere_is_asked_about_and_the_greater_share_wins() {
    let far = far();
    let own =
        [area("west", [10., 9., 11., 10.], json!({})), area("coast", [10., 12.005, 11., 13.], json!({}))];
    let near = node("near.example", &own, &[("far.example", &[&far])], |_| {});
    for (latitude, longitude, expected, queries) in [
        (10.5, 9.998, "west", 0),
        (10.5, 8.992, "west", 1),
        (10.5, 10.008, "far", 1),
        (9.998, 12.007, "coast", 1),
    ] {
        let location = circle(latitude, longitude, 1_000.);
        let decision = decide(&near, &location, "sos").await;
        assert_eq!((users(&decision)[0], decision.queries.len()), (expected, queries), "{location}");
        let circle = format!(
            "<location id='a'><Circle><pos>{latitude} {longitude}</pos><radius>1000</radius></Circle></location>"
        );
        assert_eq!(gist(&ask(&near, &find_service(&circle, "sos", "")).await), format!("sip:{expected}@h"));
    }
}

#[tokio::test]
async fn a_stand_in_comes_before_another_servers_default_route() {
    let own = area("stand-in", [0., 0., 2., 2.], json!({"LostServer": "far.example"}));
    let near = node("near.example", &[own], &[("far.example", &[&far()])], |_| {});
    let answer = ask(&near, &find_service(&gml_point(1., 1.), "sos", r#"recursive="true""#)).await;
    assert_eq!(gist(&answer), "sip:stand-in@h notFound");
}

#[tokio::test]
async fn an_answer_is_read_in_the_charset_that_http_names() {
    let content = "<mapping><displayName>Łódź</displayName><uri>sip:a@h</uri></mapping>";
    let far = Web::start(Some((200, request("findServiceResponse", "", content))));
    *far.encoding.lock().unwrap() = encoding_rs::ISO_8859_2;
    let decision = decide(&near(&[&far]), &point(11., 11.), "sos").await;
    assert_eq!(decision.routes[0].centre.name.as_deref(), Some("Łódź"));
}
