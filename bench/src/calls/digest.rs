//! Answers to digest challenges (RFC 3261 section 22, RFC 7616, RFC 8760).

use std::fmt::Write;

use bluelight_classifier::sip::Message;
use bluelight_sip::{quoted, split_list};
use md5::{Digest, Md5};

use super::responses::text;

/// Each field that asks for credentials, and the field that gives them.
const FIELDS: [(&str, &str); 2] =
    [("WWW-Authenticate", "Authorization"), ("Proxy-Authenticate", "Proxy-Authorization")];

#[derive(Clone, Copy, Debug)]
enum Hash {
    Md5,
    Sha256,
    Sha512Cut,
}

impl Hash {
    /// The hash of the parts, joined by colons, in hexadecimal.
    fn of(self, parts: &[&[u8]]) -> String {
        let text = parts.join(&b':');
        let hex = |bytes: &[u8]| {
            let nibbles = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
            nibbles.filter_map(|nibble| char::from_digit(nibble.into(), 16)).collect()
        };
        match self {
            Self::Md5 => hex(&Md5::digest(&text)),
            Self::Sha256 => hex(ring::digest::digest(&ring::digest::SHA256, &text).as_ref()),
            Self::Sha512Cut => hex(ring::digest::digest(&ring::digest::SHA512_256, &text).as_ref()),
        }
    }
}

/// A challenge that we can answer.
#[derive(Clone, Debug)]
pub struct Challenge {
    /// The name of the field that answers it.
    pub field: &'static str,
    pub realm: String,
    /// Whether the server says that the last credentials were right, and only their nonce too old.
    pub is_stale: bool,
    nonce: String,
    opaque: Option<String>,
    algorithm: Option<String>,
    hash: Hash,
    is_session: bool,
    protection: Option<&'static str>,
    uses: u32,
}

/// What credentials vouch for.
pub struct Claim<'a> {
    pub login: &'a str,
    pub password: &'a str,
    pub method: &'a str,
    pub uri: &'a str,
    pub body: &'a [u8],
    pub client_nonce: &'a str,
}

impl Challenge {
    /// For each realm of a 401 or a 407, the first challenge that we can answer, which is the one that it prefers.
    pub fn all_in(response: &Message<'_>) -> Vec<Self> {
        let mut challenges = Vec::<Self>::new();
        for field in response.headers() {
            let answering = FIELDS.iter().find(|(asking, _)| field.is(asking));
            if let Some(challenge) =
                answering.and_then(|(_, answering)| Self::parse(answering, &text(field.value)))
                && !challenges.iter().any(|earlier| earlier.is_same_realm(&challenge))
            {
                challenges.push(challenge);
            }
        }
        challenges
    }

    fn parse(field: &'static str, value: &str) -> Option<Self> {
        let (_, parameters) = value
            .split_once(char::is_whitespace)
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Digest"))?;
        let get = |wanted: &str| {
            let mut pairs = split_list(parameters).filter_map(|pair| pair.split_once('='));
            pairs
                .find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))
                .map(|(_, value)| unquoted(value.trim()))
        };
        let algorithm = get("algorithm");
        let name = algorithm.as_deref().unwrap_or("MD5").to_ascii_uppercase();
        let hash = match name.trim_end_matches("-SESS") {
            "MD5" => Hash::Md5,
            "SHA-256" => Hash::Sha256,
            "SHA-512-256" => Hash::Sha512Cut,
            _ => return None,
        };
        let offered = get("qop").unwrap_or_default();
        let is_offered = |wanted: &&str| offered.split(',').any(|it| it.trim().eq_ignore_ascii_case(wanted));
        Some(Self {
            field,
            realm: get("realm")?,
            is_stale: get("stale").is_some_and(|stale| stale.eq_ignore_ascii_case("true")),
            nonce: get("nonce")?,
            opaque: get("opaque"),
            algorithm,
            hash,
            is_session: name.ends_with("-SESS"),
            protection: ["auth", "auth-int"].into_iter().find(is_offered),
            uses: 0,
        })
    }

    pub fn is_same_realm(&self, other: &Self) -> bool {
        (self.field, &self.realm) == (other.field, &other.realm)
    }

    /// The value of the answering [`field`](Self::field).
    pub fn answer(&mut self, claim: &Claim<'_>) -> String {
        self.uses += 1;
        let (hash, nonce, count) = (self.hash, self.nonce.as_bytes(), format!("{:08x}", self.uses));
        let [login, password, method, uri, client_nonce] =
            [claim.login, claim.password, claim.method, claim.uri, claim.client_nonce].map(str::as_bytes);
        let mut secret = hash.of(&[login, self.realm.as_bytes(), password]);
        if self.is_session {
            secret = hash.of(&[secret.as_bytes(), nonce, client_nonce]);
        }
        let request = match self.protection {
            Some("auth-int") => hash.of(&[method, uri, hash.of(&[claim.body]).as_bytes()]),
            _ => hash.of(&[method, uri]),
        };
        let (secret, request) = (secret.as_bytes(), request.as_bytes());
        let response = match self.protection {
            Some(qop) => hash.of(&[secret, nonce, count.as_bytes(), client_nonce, qop.as_bytes(), request]),
            None => hash.of(&[secret, nonce, request]),
        };

        let [login, realm, nonce, uri] = [claim.login, &self.realm, &self.nonce, claim.uri].map(quoted);
        let mut value = format!(
            "Digest username={login}, realm={realm}, nonce={nonce}, uri={uri}, response=\"{response}\""
        );
        if let Some(algorithm) = &self.algorithm {
            let _ = write!(value, ", algorithm={algorithm}");
        }
        if let Some(opaque) = &self.opaque {
            let _ = write!(value, ", opaque={}", quoted(opaque));
        }
        if let Some(qop) = self.protection {
            let _ = write!(value, ", qop={qop}, nc={count}");
        }
        if self.protection.is_some() || self.is_session {
            let _ = write!(value, ", cnonce={}", quoted(claim.client_nonce));
        }
        value
    }
}

fn unquoted(value: &str) -> String {
    let Some(inner) = value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) else {
        return value.to_owned();
    };
    let mut characters = inner.chars();
    std::iter::from_fn(|| {
        characters.next().and_then(|it| if it == '\\' { characters.next() } else { Some(it) })
    })
    .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn challenges(fields: &str) -> Vec<Challenge> {
        Challenge::all_in(&Message::parse(format!("SIP/2.0 401 No\r\n{fields}\r\n\r\n").as_bytes()).unwrap())
    }

    #[test]
    fn the_examples_of_rfc_7616() {
        let claim = Claim {
            login: "Mufasa",
            password: "Circle of Life",
            method: "GET",
            uri: "/dir/index.html",
            body: b"",
            client_nonce: "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ",
        };
        for (algorithm, response) in [
            ("MD5", "8ca523f5e9506fed4657c9700eebdbec"),
            ("SHA-256", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
        ] {
            let mut found = challenges(&format!(
                "WWW-Authenticate: Digest realm=\"http-auth@example.org\", qop=\"auth, auth-int\",\r\n \
                 algorithm={algorithm}, nonce=\"7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v\", opaque=\"a,\\\"b\""
            ));
            let value = found[0].answer(&claim);
            assert!(value.contains(response) && value.contains("opaque=\"a,\\\"b\""), "{value}");
            assert!(found[0].answer(&claim).contains("nc=00000002"));
        }
    }

    #[test]
    fn each_realm_gets_its_first_challenge_that_can_be_answered() {
        let found = challenges(
            "WWW-Authenticate: Digest realm=a, nonce=1, algorithm=AKAv1-MD5\r\n\
             www-authenticate: Basic realm=a, nonce=2\r\n\
             WWW-Authenticate: digest REALM = a, nonce=3, algorithm=sha-256, stale=TRUE\r\n\
             WWW-Authenticate: Digest realm=a, nonce=4\r\nProxy-Authenticate: Digest realm=a, nonce=5",
        );
        let found: Vec<_> = found.iter().map(|it| (it.field, it.nonce.as_str(), it.is_stale)).collect();
        assert_eq!(found, [("Authorization", "3", true), ("Proxy-Authorization", "5", false)]);
    }
}
