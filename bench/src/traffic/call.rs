//! The messages of one generated call. Subscribers are placeholders: 555-01xx numbers at example.net.

use std::borrow::Cow;
use std::fmt::Write;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::scenario::{NUMBERS, Stream};
use super::{Category, Kind, Random, Scenario};

pub const DOMAIN: &str = "example.net";
const KILOMETRES_A_DEGREE: f64 = 111.2;
const SDP: &str = "application/sdp";

const BODY_FIELDS: [(&str, &str); 3] = [
    ("Geolocation", "<cid:l@example.net>"),
    ("Geolocation-Routing", "yes"),
    ("Call-Info", "<cid:d@example.net>;purpose=EmergencyCallData.DeviceInfo"),
];

/// The headers by which makes of phone differ, so that a device can't learn one layout.
const MAKES: [&str; 4] = [
    "Allow: INVITE, ACK, CANCEL, BYE, OPTIONS, UPDATE, PRACK, REFER, NOTIFY\r\nSupported: 100rel, timer, replaces\r\n\
     Session-Expires: 1800\r\nUser-Agent: Example Desk Phone 4.2\r\n",
    "User-Agent: Example Softphone 11.0.3\r\nAccept: application/sdp\r\nAllow: INVITE,ACK,CANCEL,BYE,INFO,MESSAGE\r\n\
     Allow-Events: presence, dialog\r\nSupported: outbound, path, gruu\r\n",
    "P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010019B01\r\nP-Early-Media: supported\r\n\
     P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mmtel\r\nSupported: 100rel\r\n",
    "Route: <sip:edge.example.net;lr>\r\nPrivacy: none\r\nMin-SE: 90\r\nSession-Expires: 600;refresher=uac\r\n\
     Allow: INVITE, ACK, CANCEL, BYE, UPDATE\r\nSupported: timer\r\n",
];

/// A call or a registration. All its details follow from its `id`.
#[derive(Clone, Debug)]
pub struct Call {
    /// When it begins.
    pub at: Duration,
    /// Which of the scenario's `[[traffic]]` tables it belongs to.
    pub stream: usize,
    /// The phone.
    pub caller: SocketAddr,
    /// The server that the phone sends to.
    pub server: SocketAddr,
    /// The start of its Call-ID, in hexadecimal.
    pub id: u64,
    /// Which of the scenario's sources the phone is.
    pub(crate) source: u64,
    /// Which number the caller has, if that is not drawn for each call.
    pub(super) number: Option<u64>,
    pub(super) scenario: Arc<Scenario>,
}

/// What the answer to an INVITE tells the caller (RFC 3261 section 12.1.2).
#[derive(Clone, Debug)]
pub struct Dialog {
    /// The callee's tag.
    pub tag: String,
    /// The callee's contact.
    pub target: String,
    /// The route set, in the order of use.
    pub routes: Vec<String>,
}

/// The details that are drawn for a call, each from a sequence of its own.
#[derive(Clone, Copy)]
enum Detail {
    Caller,
    Callee,
    Tag,
    Make,
    Place,
    Size,
    Timing,
    Media,
    Branch,
    Patience,
}

impl Call {
    /// What the caller does.
    pub fn kind(&self) -> Kind {
        self.table().kind
    }

    /// The category of its signalling.
    pub fn category(&self) -> Category {
        match self.kind() {
            Kind::Call | Kind::Registration => Category::Normal,
            Kind::Emergency => Category::Emergency,
            Kind::FakeEmergency => Category::FakeEmergency,
        }
    }

    /// The [`id`](Self::id) of the call with this Call-ID.
    pub fn id_of(call_id: &[u8]) -> Option<u64> {
        u64::from_str_radix(str::from_utf8(call_id.get(..16)?).ok()?, 16).ok()
    }

    /// How long it rings and how long the parties then talk, if it is answered.
    pub fn timing(&self) -> Option<(Duration, Duration)> {
        let mut random = self.draw(Detail::Timing);
        let ringing = Duration::from_secs_f64(0.1 + 0.4 * random.fraction());
        Some((ringing, self.table().talk?.get().mul_f64(0.5 + random.fraction())))
    }

    /// How soon the caller hangs up if nobody has answered, if it is one of those who won't wait.
    pub(crate) fn abandons_after(&self) -> Option<Duration> {
        let mut random = self.draw(Detail::Patience);
        (random.fraction() < self.table().abandon.0)
            .then(|| Duration::from_secs_f64(0.1 + 0.4 * random.fraction()))
    }

    /// The two ends of its audio, and whether any is sent.
    pub fn media(&self) -> (SocketAddr, SocketAddr, bool) {
        let mut random = self.draw(Detail::Media);
        let mut end = |host: SocketAddr| SocketAddr::new(host.ip(), 16_384 + 2 * random.below(8192) as u16);
        (end(self.caller), end(self.server), random.fraction() < self.table().rtp.0)
    }

    /// The dialog that the server would have made, for a caller that doesn't listen.
    pub fn assumed_dialog(&self) -> Dialog {
        let tag = format!("{:08x}", self.draw(Detail::Callee).bits() as u32);
        Dialog { tag, target: format!("sip:callee@{}", self.server), routes: Vec::new() }
    }

    /// The INVITE. An emergency call's carries a location (RFC 6442).
    pub fn invite(&self) -> String {
        let (callee, user) = (self.callee(), self.number(Detail::Caller));
        let mut message = self.head("INVITE", &callee, &format!("<{callee}>"), 1);
        let _ = write!(message, "Contact: <sip:{user}@{}>\r\n", self.caller);
        if self.kind() == Kind::Call {
            let _ = write!(message, "P-Preferred-Identity: \"Example Caller\" <sip:{user}@{DOMAIN}>\r\n");
            message += "Accept-Language: en, ja\r\n";
            message += self.make();
            let wideband = "a=rtpmap:9 G722/8000\r\na=rtpmap:0 PCMU/8000\r\n\
                            a=rtpmap:101 telephone-event/8000\r\na=fmtp:101 0-15\r\na=ptime:20\r\na=sendrecv\r\n";
            return with_body(message, SDP, &(self.offer(self.media().0, "9 0 101") + wideband));
        }
        for (name, value) in self.body_fields() {
            message.extend([name, ": ", value, "\r\n"]);
        }
        let (media_type, body) = self.body_with(self.offer(self.media().0, "0"));
        with_body(message, media_type, &body)
    }

    /// The body of an INVITE that offers only G.711 at `audio`, and its type.
    pub(crate) fn body(&self, audio: SocketAddr) -> (&'static str, String) {
        self.body_with(self.offer_of_g711(audio))
    }

    /// Its session's number always has nine digits, so that like calls have INVITEs of one length.
    pub(crate) fn offer_of_g711(&self, audio: SocketAddr) -> String {
        session_description(self.id >> 36 | 1 << 28, audio, "0")
    }

    fn body_with(&self, offer: String) -> (&'static str, String) {
        if self.kind() == Kind::Call {
            return (SDP, offer);
        }
        let mut body = format!(
            "--b1\r\nContent-Type: {SDP}\r\n\r\n{offer}\r\n\
             --b1\r\nContent-Type: application/pidf+xml\r\nContent-ID: <l@{DOMAIN}>\r\n\r\n{}\r\n",
            self.location(),
        );
        if self.has_device_data() {
            let _ = write!(
                body,
                "--b1\r\nContent-Type: application/EmergencyCallData.DeviceInfo+xml\r\n\
                 Content-ID: <d@{DOMAIN}>\r\nContent-Disposition: by-reference;handling=optional\r\n\r\n\
                 <EmergencyCallData.DeviceInfo xmlns=\"urn:ietf:params:xml:ns:EmergencyCallData:DeviceInfo\">\
                 <DataProviderReference>d@{DOMAIN}</DataProviderReference>\
                 <DeviceClassification>smart-phone</DeviceClassification>\
                 <DeviceMfgr>Example</DeviceMfgr></EmergencyCallData.DeviceInfo>\r\n"
            );
        }
        ("multipart/mixed;boundary=b1", body + "--b1--\r\n")
    }

    /// The header fields that point into the [`body`](Self::body).
    pub(crate) fn body_fields(&self) -> &'static [(&'static str, &'static str)] {
        match self.kind() {
            Kind::Call | Kind::Registration => &[],
            _ if self.has_device_data() => &BODY_FIELDS,
            _ => &BODY_FIELDS[..2],
        }
    }

    fn has_device_data(&self) -> bool {
        self.draw(Detail::Size).fraction() < self.table().fragmented.0
    }

    /// The caller's number.
    pub(crate) fn own_number(&self) -> String {
        self.number(Detail::Caller)
    }

    /// The number or the URI that it calls.
    pub(crate) fn dialled(&self) -> Cow<'_, str> {
        match self.draw(Detail::Callee).pick(&self.table().dial) {
            Some(dialled) => dialled.0.as_str().into(),
            None if self.kind() == Kind::Call => self.number(Detail::Callee).into(),
            None => "urn:service:sos".into(),
        }
    }

    /// The ACK for the answer.
    pub fn ack(&self, dialog: &Dialog) -> String {
        self.in_dialog("ACK", 1, dialog)
    }

    /// The caller's BYE.
    pub fn bye(&self, dialog: &Dialog) -> String {
        self.in_dialog("BYE", 2, dialog)
    }

    /// The first REGISTER, or the one that answers the server's challenge.
    pub fn register(&self, challenged: bool) -> String {
        let (user, sequence) = (self.number(Detail::Caller), 1 + u32::from(challenged));
        let to = format!("<sip:{user}@{DOMAIN}>");
        let mut message = self.head("REGISTER", &format!("sip:{DOMAIN}"), &to, sequence);
        let _ = write!(message, "Contact: <sip:{user}@{}>\r\nExpires: 3600\r\n{}", self.caller, self.make());
        if challenged {
            let mut random = self.draw(Detail::Size);
            let [nonce, high, low] = [(); 3].map(|()| random.bits());
            let _ = write!(
                message,
                "Authorization: Digest username=\"{user}\", realm=\"{DOMAIN}\", nonce=\"{nonce:016x}\", \
                 uri=\"sip:{DOMAIN}\", response=\"{high:016x}{low:016x}\", algorithm=MD5\r\n"
            );
        }
        message + "Content-Length: 0\r\n\r\n"
    }

    fn in_dialog(&self, method: &str, sequence: u32, dialog: &Dialog) -> String {
        let to = format!("<{}>;tag={}", self.callee(), dialog.tag);
        let mut message = self.head(method, &dialog.target, &to, sequence);
        for route in &dialog.routes {
            let _ = write!(message, "Route: {route}\r\n");
        }
        message + "Content-Length: 0\r\n\r\n"
    }

    fn head(&self, method: &str, uri: &str, to: &str, sequence: u32) -> String {
        let transaction = u64::from(sequence) << 8 | method.bytes().next().map_or(0, u64::from);
        let branch = Random::new(self.draw(Detail::Branch).bits(), transaction).bits();
        let (user, tag) = (self.number(Detail::Caller), self.draw(Detail::Tag).bits() as u32);
        let mut head = String::with_capacity(2048);
        let _ = write!(
            head,
            "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {};branch=z9hG4bK{branch:016x};rport\r\n\
             Max-Forwards: 70\r\nFrom: <sip:{user}@{DOMAIN}>;tag={tag:08x}\r\nTo: {to}\r\n\
             Call-ID: {:016x}@{DOMAIN}\r\nCSeq: {sequence} {method}\r\n",
            self.caller, self.id,
        );
        head
    }

    fn callee(&self) -> String {
        uri_of(&self.dialled(), DOMAIN)
    }

    fn offer(&self, audio: SocketAddr, formats: &str) -> String {
        session_description(self.id >> 36, audio, formats)
    }

    /// A PIDF-LO with a point (RFC 5491), drawn evenly from the stream's circle.
    fn location(&self) -> String {
        let (stream, mut random) = (self.table(), self.draw(Detail::Place));
        let degrees = stream.radius_km.0 * random.fraction().sqrt() / KILOMETRES_A_DEGREE;
        let (east, north) = (random.fraction() * std::f64::consts::TAU).sin_cos();
        let latitude = (stream.near.0 + degrees * north).clamp(-90.0, 90.0);
        let longitude = stream.near.1 + degrees * east / stream.near.0.to_radians().cos().max(0.01);
        let longitude = (longitude + 180.0).rem_euclid(360.0) - 180.0;
        format!(
            "<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" entity=\"pres:caller@{DOMAIN}\">\
             <tuple id=\"t\"><status><geopriv xmlns=\"urn:ietf:params:xml:ns:pidf:geopriv10\"><location-info>\
             <Point xmlns=\"http://www.opengis.net/gml\" srsName=\"urn:ogc:def:crs:EPSG::4326\">\
             <pos>{latitude:.5} {longitude:.5}</pos></Point></location-info><usage-rules/>\
             <method>GPS</method></geopriv></status></tuple></presence>"
        )
    }

    fn number(&self, whose: Detail) -> String {
        let mut random = self.draw(whose);
        let (area, line) = match (whose, self.number) {
            (Detail::Caller, Some(number)) => (number % u64::from(NUMBERS) / 100, number % 100),
            _ => (random.below(700), random.below(100)),
        };
        format!("+1{}55501{line:02}", 200 + area)
    }

    fn make(&self) -> &'static str {
        self.draw(Detail::Make).pick(&MAKES).copied().unwrap_or_default()
    }

    fn table(&self) -> &Stream {
        &self.scenario.traffic[self.stream]
    }

    fn draw(&self, detail: Detail) -> Random {
        Random::new(self.id, detail as u64)
    }
}

/// The URI of what was dialled: a number in `domain`, or a URI already.
pub fn uri_of(dialled: &str, domain: &str) -> String {
    if dialled.contains(':') {
        dialled.to_owned()
    } else {
        ["sip:", dialled, "@", domain, ";user=phone"].concat()
    }
}

/// A description of one audio stream (RFC 8866).
pub fn session_description(session: u64, audio: SocketAddr, formats: &str) -> String {
    let (host, port) = (audio.ip().to_string(), audio.port());
    let family = if audio.is_ipv4() { "IP4" } else { "IP6" };
    format!(
        "v=0\r\no=- {session} 1 IN {family} {host}\r\ns=-\r\nc=IN {family} {host}\r\nt=0 0\r\n\
         m=audio {port} RTP/AVP {formats}\r\n"
    )
}

fn with_body(mut message: String, kind: &str, body: &str) -> String {
    let _ = write!(message, "Content-Type: {kind}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    message
}
