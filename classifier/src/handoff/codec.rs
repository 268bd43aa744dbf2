//! The bytes of the messages.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use super::{
    DecodeError, Envelope, FromControl, HeavySender, Outcome, OutcomeReport, Report, ReturnPath, ToControl,
    VERSION,
};
use crate::network::address_bits;
use crate::{Class, Network, Transport};

const MAGIC: [u8; 2] = *b"BL";

mod kind {
    pub const DIVERTED: u8 = 1;
    pub const OBSERVED: u8 = 2;
    pub const LOAD: u8 = 3;
    pub const REPORT: u8 = 4;
    pub const OUTCOME: u8 = 5;
    pub const HEAVY_SENDERS: u8 = 6;
    pub const TAP: u8 = 7;
    pub const HEARTBEAT: u8 = 128;
    pub const TAKEN: u8 = 129;
    pub const DECLINED: u8 = 130;
    pub const SEND: u8 = 131;
    pub const CALLBACK_WINDOW: u8 = 132;
    pub const HAND_BACK: u8 = 133;
}

impl<'a> ToControl<'a> {
    /// Replaces the contents of `packet` with this message.
    pub fn encode(&self, packet: &mut Vec<u8>) {
        match self {
            Self::Diverted { id, deadline, envelope } => {
                Writer::new(packet, kind::DIVERTED).put(&id.to_be_bytes()).time(*deadline).envelope(envelope)
            }
            Self::Observed(envelope) => Writer::new(packet, kind::OBSERVED).envelope(envelope),
            Self::Load { shedding } => Writer::new(packet, kind::LOAD).put(&[u8::from(*shedding)]),
            Self::Report(Report { limit, workers, forwarded, diverted, shed }) => {
                let writer =
                    Writer::new(packet, kind::REPORT).put(&limit.to_be_bytes()).put(&workers.to_be_bytes());
                [forwarded, diverted, shed]
                    .into_iter()
                    .flatten()
                    .fold(writer, |writer, count| writer.put(&count.to_be_bytes()))
            }
        };
    }

    /// Reads one packet.
    pub fn decode(packet: &'a [u8]) -> Result<Self, DecodeError> {
        let (kind, mut fields) = Reader::new(packet)?;
        Ok(match kind {
            kind::DIVERTED => {
                Self::Diverted { id: fields.word()?, deadline: fields.time()?, envelope: fields.envelope()? }
            }
            kind::OBSERVED => Self::Observed(fields.envelope()?),
            kind::LOAD => Self::Load { shedding: fields.take()? != [0] },
            kind::REPORT => Self::Report(Report {
                limit: fields.word()?,
                workers: fields.word()?,
                forwarded: fields.counts()?,
                diverted: fields.counts()?,
                shed: fields.counts()?,
            }),
            _ => return Err(DecodeError::UnknownKind(kind)),
        })
    }
}

impl<'a> FromControl<'a> {
    /// Replaces the contents of `packet` with this message.
    pub fn encode(&self, packet: &mut Vec<u8>) {
        match self {
            Self::Heartbeat => Writer::new(packet, kind::HEARTBEAT),
            Self::Taken(id) => Writer::new(packet, kind::TAKEN).put(&id.to_be_bytes()),
            Self::Declined(id) => Writer::new(packet, kind::DECLINED).put(&id.to_be_bytes()),
            Self::Send(envelope) => Writer::new(packet, kind::SEND).envelope(envelope),
            Self::HandBack(envelope) => Writer::new(packet, kind::HAND_BACK).envelope(envelope),
            Self::CallbackWindow { caller, centre, remaining } => {
                let (first, length) = centre.mapped();
                let writer = Writer::new(packet, kind::CALLBACK_WINDOW);
                writer.put(&first.octets()).put(&[length]).time(*remaining).put(caller)
            }
        };
    }

    /// Reads one packet.
    pub fn decode(packet: &'a [u8]) -> Result<Self, DecodeError> {
        let (kind, mut fields) = Reader::new(packet)?;
        Ok(match kind {
            kind::HEARTBEAT => Self::Heartbeat,
            kind::TAKEN => Self::Taken(fields.word()?),
            kind::DECLINED => Self::Declined(fields.word()?),
            kind::SEND => Self::Send(fields.envelope()?),
            kind::HAND_BACK => Self::HandBack(fields.envelope()?),
            kind::CALLBACK_WINDOW => {
                let (first, [length]) = (IpAddr::from(fields.take::<16>()?), fields.take()?);
                let centre = Network::new(first, length).ok_or(DecodeError::Malformed)?;
                Self::CallbackWindow { centre, remaining: fields.time()?, caller: fields.0 }
            }
            _ => return Err(DecodeError::UnknownKind(kind)),
        })
    }
}

impl<'a> OutcomeReport<'a> {
    /// The kind that [`ToControl::decode`] calls unknown.
    pub const KIND: u8 = kind::OUTCOME;

    /// Replaces the contents of `packet` with this message.
    pub fn encode(&self, packet: &mut Vec<u8>) {
        let call_id = &self.call_id[..self.call_id.len().min(u8::MAX.into())];
        Writer::new(packet, Self::KIND)
            .put(&[
                self.class as u8,
                self.outcome as u8,
                self.was_shed.into(),
                self.setup_delay.is_some().into(),
            ])
            .put(&self.status.unwrap_or(0).to_be_bytes())
            .address(self.source)
            .address(self.destination)
            .time(self.age)
            .time(self.setup_delay.unwrap_or_default())
            .put(&[call_id.len() as u8])
            .put(call_id)
            .put(self.caller);
    }

    /// Reads one packet.
    pub fn decode(packet: &'a [u8]) -> Result<Self, DecodeError> {
        let mut fields = Reader::of_kind(Self::KIND, packet)?;
        let ([class, outcome, was_shed, has_rung], status) =
            (fields.take()?, u16::from_be_bytes(fields.take()?));
        let (source, destination, age, delay) =
            (fields.address()?, fields.address()?, fields.time()?, fields.time()?);
        let [length] = fields.take()?;
        let (call_id, caller) = fields.0.split_at_checked(length.into()).ok_or(DecodeError::Malformed)?;
        Ok(Self {
            class: Class::from_index(class).ok_or(DecodeError::Malformed)?,
            outcome: *Outcome::ALL.get(usize::from(outcome)).ok_or(DecodeError::Malformed)?,
            status: (status != 0).then_some(status),
            was_shed: was_shed != 0,
            source,
            destination,
            age,
            setup_delay: (has_rung != 0).then_some(delay),
            call_id,
            caller,
        })
    }
}

impl HeavySender {
    /// The kind that [`ToControl::decode`] calls unknown.
    pub const KIND: u8 = kind::HEAVY_SENDERS;
    /// The most that a list has.
    pub const LISTED: usize = 10;

    /// Replaces the contents of `packet` with a list.
    pub fn encode(list: &[Self], packet: &mut Vec<u8>) {
        list.iter().fold(Writer::new(packet, Self::KIND), |writer, sender| {
            writer
                .put(&address_bits(sender.address).to_be_bytes())
                .put(&sender.messages_per_second.to_be_bytes())
        });
    }

    /// Reads the list in one packet.
    pub fn decode(packet: &[u8]) -> Result<Vec<Self>, DecodeError> {
        let (mut fields, mut list) = (Reader::of_kind(Self::KIND, packet)?, Vec::new());
        while !fields.0.is_empty() && list.len() < Self::LISTED {
            let address = Ipv6Addr::from(fields.take::<16>()?).to_canonical();
            list.push(Self { address, messages_per_second: fields.word()? });
        }
        Ok(list)
    }
}

/// A whole packet, which a fast path keeps sending if it only watches a mirror port.
pub const TAP_NOTICE: [u8; 4] = [MAGIC[0], MAGIC[1], VERSION, kind::TAP];

struct Writer<'a>(&'a mut Vec<u8>);

impl<'a> Writer<'a> {
    fn new(packet: &'a mut Vec<u8>, kind: u8) -> Self {
        packet.clear();
        Self(packet).put(&MAGIC).put(&[VERSION, kind])
    }

    fn put(self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }

    fn time(self, time: Duration) -> Self {
        self.put(&u64::try_from(time.as_nanos()).unwrap_or(u64::MAX).to_be_bytes())
    }

    fn address(self, address: SocketAddr) -> Self {
        self.put(&address_bits(address.ip()).to_be_bytes()).put(&address.port().to_be_bytes())
    }

    fn envelope(self, envelope: &Envelope) -> Self {
        self.address(envelope.source)
            .address(envelope.destination)
            .put(&[
                u8::from(envelope.transport == Transport::Tcp),
                envelope.class as u8,
                envelope.path.as_bytes().len() as u8,
            ])
            .put(envelope.path.as_bytes())
            .put(envelope.message)
    }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn new(packet: &'a [u8]) -> Result<(u8, Self), DecodeError> {
        let mut reader = Self(packet);
        match (reader.take()?, reader.take()?) {
            (MAGIC, [VERSION, kind]) => Ok((kind, reader)),
            (MAGIC, [version, _]) => Err(DecodeError::Version(version)),
            _ => Err(DecodeError::Malformed),
        }
    }

    fn of_kind(wanted: u8, packet: &'a [u8]) -> Result<Self, DecodeError> {
        let (kind, reader) = Self::new(packet)?;
        if kind == wanted { Ok(reader) } else { Err(DecodeError::UnknownKind(kind)) }
    }

    fn take<const N: usize>(&mut self) -> Result<[u8; N], DecodeError> {
        let (field, rest) = self.0.split_first_chunk().ok_or(DecodeError::Malformed)?;
        self.0 = rest;
        Ok(*field)
    }

    fn counts(&mut self) -> Result<[u64; Class::ALL.len()], DecodeError> {
        let bytes: [u8; 8 * Class::ALL.len()] = self.take()?;
        Ok(std::array::from_fn(|class| u64::from_be_bytes(bytes.as_chunks().0[class])))
    }

    fn word(&mut self) -> Result<u32, DecodeError> {
        self.take().map(u32::from_be_bytes)
    }

    fn time(&mut self) -> Result<Duration, DecodeError> {
        self.take().map(u64::from_be_bytes).map(Duration::from_nanos)
    }

    fn address(&mut self) -> Result<SocketAddr, DecodeError> {
        let ip = Ipv6Addr::from(self.take::<16>()?).to_canonical();
        Ok(SocketAddr::new(ip, u16::from_be_bytes(self.take()?)))
    }

    fn envelope(&mut self) -> Result<Envelope<'a>, DecodeError> {
        let (source, destination, [tcp, class, path]) = (self.address()?, self.address()?, self.take()?);
        let (path, message) = self.0.split_at_checked(usize::from(path)).ok_or(DecodeError::Malformed)?;
        Ok(Envelope {
            source,
            destination,
            transport: if tcp == 0 { Transport::Udp } else { Transport::Tcp },
            class: Class::from_index(class).ok_or(DecodeError::Malformed)?,
            path: ReturnPath::new(path).ok_or(DecodeError::Malformed)?,
            message,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn envelope() -> Envelope<'static> {
        Envelope {
            source: "192.0.2.1:5062".parse().unwrap(),
            destination: "[2001:db8::1]:5060".parse().unwrap(),
            transport: Transport::Udp,
            class: Class::Emergency,
            path: ReturnPath::new(&[7; 18]).unwrap(),
            message: b"INVITE urn:service:sos SIP/2.0\r\n\r\n",
        }
    }

    #[test]
    fn every_message_round_trips() {
        let mut packet = Vec::new();
        for message in [
            ToControl::Diverted { id: 9, deadline: Duration::from_millis(1234), envelope: envelope() },
            ToControl::Observed(Envelope { transport: Transport::Tcp, path: ReturnPath::NONE, ..envelope() }),
            ToControl::Load { shedding: true },
            ToControl::Report(Report {
                limit: 9,
                workers: 2,
                forwarded: [1, 2, 3, 4, 5],
                diverted: [6; 5],
                shed: [7; 5],
            }),
        ] {
            message.encode(&mut packet);
            assert_eq!(ToControl::decode(&packet), Ok(message));
        }
        let centre = "198.51.100.0/24".parse().unwrap();
        for message in [
            FromControl::Heartbeat,
            FromControl::Taken(1),
            FromControl::Declined(u32::MAX),
            FromControl::Send(envelope()),
            FromControl::HandBack(envelope()),
            FromControl::CallbackWindow {
                caller: b"+81312345678",
                centre,
                remaining: Duration::from_secs(60),
            },
        ] {
            message.encode(&mut packet);
            assert_eq!(FromControl::decode(&packet), Ok(message));
        }
    }

    #[test]
    fn the_later_kinds_round_trip_and_the_first_reader_skips_them() {
        let (Envelope { source, destination, class, .. }, mut packet) = (envelope(), Vec::new());
        let report = OutcomeReport {
            class,
            outcome: Outcome::Abandoned,
            status: Some(487),
            was_shed: true,
            source,
            destination,
            age: Duration::from_millis(2500),
            setup_delay: Some(Duration::ZERO),
            call_id: b"a@b",
            caller: b"+81312345678",
        };
        report.encode(&mut packet);
        assert_eq!(OutcomeReport::decode(&packet), Ok(report));
        assert_eq!(ToControl::decode(&packet), Err(DecodeError::UnknownKind(OutcomeReport::KIND)));

        let list = [source, destination].map(|it| HeavySender { address: it.ip(), messages_per_second: 9 });
        HeavySender::encode(&list, &mut packet);
        assert_eq!(HeavySender::decode(&packet), Ok(list.to_vec()));
        assert_eq!(ToControl::decode(&packet), Err(DecodeError::UnknownKind(HeavySender::KIND)));
    }

    #[test]
    fn version_1_keeps_its_bytes() {
        assert_eq!(FromControl::decode(b"BL\x01\x81\0\0\x01\x02"), Ok(FromControl::Taken(258)));
        assert_eq!(FromControl::decode(b"BL\x02\x81"), Err(DecodeError::Version(2)));
        assert_eq!(FromControl::decode(b"BL\x01\xff"), Err(DecodeError::UnknownKind(255)));
    }

    #[test]
    fn a_packet_cut_before_its_message_is_malformed() {
        let mut packet = Vec::new();
        ToControl::Observed(envelope()).encode(&mut packet);
        for length in 0..packet.len() - envelope().message.len() {
            assert_eq!(ToControl::decode(&packet[..length]), Err(DecodeError::Malformed));
        }
    }
}
