//! SIP messages for tests, as text.

/// A request that opens a call, with To the same as the Request-URI.
pub fn request(method: &str, uri: &str, call_id: &str) -> String {
    format!(
        "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP ua.example.net;branch=z9hG4bK{call_id}\r\nMax-Forwards: 70\r\n\
         From: <sip:caller@example.net>;tag=1\r\nTo: <{uri}>\r\nCall-ID: {call_id}\r\nCSeq: 1 {method}\r\n\
         Content-Length: 0\r\n\r\n"
    )
}

/// An INVITE to the general emergency service.
pub fn emergency(call_id: &str) -> String {
    request("INVITE", "urn:service:sos", call_id)
}

/// An INVITE to a subscriber.
pub fn ordinary(call_id: &str) -> String {
    request("INVITE", "sip:callee@example.net", call_id)
}

/// A later request of a call, with nothing in it but the Call-ID to tell what kind of call.
pub fn in_dialog(method: &str, call_id: &str) -> String {
    with_header(&request(method, "sip:callee@example.net", call_id), "To: <sip:callee@example.net>;tag=2")
}

/// A response to `method`, as plain as [`in_dialog`].
pub fn response(status: u16, method: &str, call_id: &str) -> String {
    let request = in_dialog(method, call_id);
    format!("SIP/2.0 {status} Reason{}", &request[request.find('\r').unwrap_or(0)..])
}

/// `message` with `header` in place of any of the same name.
pub fn with_header(message: &str, header: &str) -> String {
    let name = |line: &str| match line.split(':').next().unwrap_or_default().to_lowercase() {
        compact if compact == "t" => "to".to_owned(),
        name => name,
    };
    let (head, body) = message.split_once("\r\n\r\n").unwrap_or((message, ""));
    let lines: Vec<&str> =
        head.split("\r\n").filter(|line| name(line) != name(header)).chain([header]).collect();
    format!("{}\r\n\r\n{body}", lines.join("\r\n"))
}

/// `message`, which has no body, with this one.
pub fn with_body(message: &str, body: &str) -> String {
    with_header(message, &format!("Content-Length: {}", body.len())) + body
}

/// `message` with a description of audio at `port` and video two ports up.
pub fn with_media(message: &str, address: std::net::IpAddr, port: u16) -> String {
    let family = if address.is_ipv4() { "IP4" } else { "IP6" };
    let streams = format!("m=audio {port} RTP/AVP 0\r\nm=video {} RTP/AVP 99\r\n", port + 2);
    let description = format!(
        "v=0\r\no=- 1 1 IN {family} {address}\r\ns=-\r\nc=IN {family} {address}\r\nt=0 0\r\n{streams}"
    );
    with_body(&with_header(message, "Content-Type: application/sdp"), &description)
}
