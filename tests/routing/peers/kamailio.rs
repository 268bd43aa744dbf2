//! Kamailio's `lost` module routes calls by asking `bluelight control`.

use std::net::{SocketAddr, UdpSocket};
use std::process::Command;
use std::time::Duration;

use bluelight_mapping::{Location, Shape};
use bluelight_testkit::{Daemon, Kamailio, eventually, has_program};

use crate::command::Examples;

fn socket() -> (UdpSocket, SocketAddr) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

fn request(method: &str, uri: &str, from: SocketAddr, number: usize, location: &Location) -> String {
    let pidf = location.to_pidf("pres:caller@example.net");
    let body = format!(
        "--b\r\nContent-Type: application/pidf+xml\r\nContent-ID: <place@example.net>\r\n\r\n{pidf}\r\n--b--\r\n"
    );
    format!(
        "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {from};branch=z9hG4bK{method}{number}\r\nMax-Forwards: 70\r\n\
         From: <sip:caller@example.net>;tag=1\r\nTo: <{uri}>\r\nCall-ID: call{number}\r\nCSeq: 1 {method}\r\n\
         Geolocation: <cid:place@example.net>\r\nContent-Type: multipart/mixed;boundary=b\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
}

fn receive(socket: &UdpSocket) -> String {
    let mut buffer = [0; 4096];
    let length = socket.recv(&mut buffer).unwrap_or(0);
    String::from_utf8_lossy(&buffer[..length]).into()
}

#[test]
fn kamailio_routes_calls_by_our_lost_server() {
    if !has_program("kamailio") {
        return;
    }
    let folder = Examples::new();
    // One socket plays the caller and every centre.
    let (peer, address) = socket();
    for table in ["districts.geojson", "addresses.csv"] {
        folder.write(
            table,
            (5081..=5083).fold(folder.read(table), |text, port| {
                text.replace(&format!("127.0.0.1:{port}"), &address.to_string())
            }),
        );
    }
    let control = Daemon::ready(&mut folder.command(&format!(
        "control --boundaries districts.geojson --civic-table addresses.csv --default-route sip:default@{address} \
         --sip 127.0.0.1:0 --http 127.0.0.1:0 --state state"
    )));
    let log = control.log();
    let port = log.split_whitespace().find_map(|word| word.strip_prefix("http=127.0.0.1:")).unwrap();
    folder.write("kamailio.cfg", include_str!("kamailio.cfg").replace("LOST_PORT", port));
    let proxy = socket().1;
    let mut command = Command::new("kamailio");
    command
        .args(["-DD", "-E", "-l", &format!("udp:{proxy}"), "-f"])
        .arg(folder.path("kamailio.cfg"))
        .arg("-w")
        .arg(folder.path(""))
        .arg("-Y")
        .arg(folder.path(""));
    let _kamailio = Kamailio(Daemon::spawn(
        command.env_remove("http_proxy").env_remove("all_proxy").env_remove("ALL_PROXY"),
    ));
    eventually("Kamailio to answer", || {
        peer.send_to(request("OPTIONS", "sip:127.0.0.1", address, 0, &Location::default()).as_bytes(), proxy)
            .unwrap();
        receive(&peer).starts_with("SIP/2.0 200")
    });

    let point = |text: &str| Location::at(text.parse().unwrap());
    let circle = Shape::Circle { centre: "35.69,139.75".parse().unwrap(), altitude: None, radius: 300.0 };
    let calls = [
        (point("35.69,139.70"), "sos", "west"),
        (Location { shape: Some(circle), ..Location::default() }, "sos", "east"),
        (
            Location { civic: "country=JP,A1=東京都,A3=千代田区".parse().ok(), ..Location::default() },
            "sos",
            "east",
        ),
        (point("35.69,139.70"), "sos.fire", "fire"),
        (point("35.69,139.70"), "sos.police", "west"),
        (point("10,10"), "sos", "default"),
    ];
    for (number, (location, service, centre)) in calls.iter().enumerate() {
        peer.send_to(
            request("INVITE", &format!("urn:service:{service}"), address, number, location).as_bytes(),
            proxy,
        )
        .unwrap();
        let mut message = String::new();
        eventually("the call to be routed", || {
            message = receive(&peer);
            message.contains("1 INVITE")
        });
        assert_eq!(
            message.lines().next(),
            Some(format!("INVITE sip:{centre}@{address} SIP/2.0").as_str()),
            "{service} from {location}"
        );
    }
}
