//! The status, the OpenAPI description, and the limits on requests.

use std::collections::BTreeSet;
use std::net::TcpListener;

use serde_json::Value;

use crate::control::{Folder, NOWHERE, OPERATOR};
use crate::sockets::state_of;

const WEST: &str = "sip:west@127.0.0.1:9";

#[test]
fn the_openapi_description_has_exactly_the_routes_and_knows_which_need_a_token() {
    let folder = Folder::new();
    let control = folder.configure(NOWHERE, "").start();
    let description = control.json("/api/v1/openapi.json", "");
    let paths = description["paths"].as_object().unwrap();
    let source = include_str!("../../control/src/http/mod.rs");
    let routed: BTreeSet<&str> =
        source.split(".route(").skip(1).filter_map(|call| call.split('"').nth(1)).collect();
    assert_eq!(
        routed,
        paths.keys().map(String::as_str).collect(),
        "control/src/http/openapi.json must list every route"
    );

    for (path, operations) in paths {
        for method in ["get", "post", "put", "delete"] {
            let request = format!("{} {}", method.to_uppercase(), path.replace(['{', '}'], ""));
            let status = control.http(&request, "", "").0;
            match operations.get(method) {
                None => assert_eq!(status, 405, "{request}"),
                Some(operation) if operation.get("security").is_some() => {
                    assert_eq!(status, 401, "{request}")
                }
                Some(_) => assert!(matches!(status, 200 | 400), "{request}: {status}"),
            }
        }
    }
}

/// Fails unless `value` has exactly the fields and types that `schema` gives it.
fn assert_fits(value: &Value, schema: &Value, description: &Value) {
    if value.is_null() {
        return assert_eq!(schema["nullable"], true, "{schema}");
    }
    if let Some(name) = schema.get("allOf").map_or(schema, |all| &all[0])["$ref"].as_str() {
        return assert_fits(value, description.pointer(&name[1..]).unwrap(), description);
    }
    match (schema["type"].as_str().unwrap(), value) {
        ("object", Value::Object(fields)) => {
            let named = schema["properties"].as_object();
            assert!(named.is_none_or(|named| named.keys().eq(fields.keys())), "{value} is not {schema}");
            for (name, field) in fields {
                assert_fits(
                    field,
                    named.map_or(&schema["additionalProperties"], |named| &named[name]),
                    description,
                );
            }
        }
        ("array", Value::Array(items)) => {
            items.iter().for_each(|item| assert_fits(item, &schema["items"], description))
        }
        ("string", Value::String(_)) => {
            assert!(schema["enum"].as_array().is_none_or(|words| words.contains(value)))
        }
        ("boolean", Value::Bool(_)) | ("number" | "integer", Value::Number(_)) => {}
        _ => panic!("{value} is not {schema}"),
    }
}

#[test]
fn the_answers_have_the_shapes_that_the_description_gives() {
    let (folder, mut psap) = (Folder::new(), crate::sockets::centre("psap"));
    let control = folder.districts(&[WEST]).configure(&psap.listed(), "").start();
    let mut caller = control.caller("alice");
    caller.dial(crate::control::SOS, "");
    psap.pick_up(&mut caller);
    caller.hang_up(&mut psap);
    let description = control.json("/api/v1/openapi.json", "");
    for target in [
        "/healthz",
        "/api/v1/status",
        "/api/v1/route?point=35.5,139.5",
        "/api/v1/centres",
        "/api/v1/calls",
        "/api/v1/senders",
    ] {
        let response = &description["paths"][target.split('?').next().unwrap()]["get"]["responses"]["200"];
        assert_fits(
            &control.json(target, OPERATOR),
            &response["content"]["application/json"]["schema"],
            &description,
        );
    }
}

#[test]
fn status_admits_that_no_fast_path_reports_and_shows_a_centre_that_is_out() {
    let folder = Folder::new();
    let control = folder.districts(&[WEST]).configure(NOWHERE, "").start();
    let route = control.json("/api/v1/route?point=35.5,139.5", "");
    assert!(route["uri"] == WEST && route["reasons"].to_string().contains(" districts.geojson"), "{route}");
    assert_eq!(control.http(&state_of(WEST), OPERATOR, r#"{"out_of_service": true}"#).0, 200);
    assert_eq!(control.json("/api/v1/route?point=35.5,139.5", "")["uri"], NOWHERE);

    let status = |address: String, format| {
        folder.command("status").args(["--http", &address, "--format", format]).output().unwrap()
    };
    let address = control.address("http").to_string();
    let json: Value = serde_json::from_slice(&status(address.clone(), "json").stdout).unwrap();
    assert_eq!((&json["protected"], &json["messages"]["emergency"]["shed"]), (&false.into(), &0.into()));
    let table = String::from_utf8(status(address, "table").stdout).unwrap();
    assert!(
        table.contains("wire protected   NO")
            && table.lines().any(|line| line.starts_with(WEST) && !line.ends_with(" available")),
        "{table}"
    );

    let closed = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let failed = status(closed, "table");
    assert!(
        failed.status.code() == Some(1)
            && String::from_utf8_lossy(&failed.stderr).contains("no control process answers")
    );
}

#[test]
fn large_bodies_and_guessing_are_refused_and_health_still_answers() {
    let folder = Folder::new();
    let control = folder.configure(NOWHERE, "").start();
    assert_eq!(control.http(&state_of(NOWHERE), OPERATOR, &" ".repeat(16 * 1024 + 1)).0, 413);
    assert!((0..2000).any(|_| control.http("GET /api/v1/calls", "a-guess-at-it", "").0 == 429));
    assert_eq!(control.http("GET /healthz", "", "").0, 200);
}
