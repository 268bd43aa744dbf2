//! The subscriber table: each number's name, kind of terminal and registered address.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::path::Path;

use bluelight_classifier::Network;
use bluelight_formats::sheet::{Column, Row, Sheet};
use bluelight_formats::text::{key, narrow};
use bluelight_formats::{Fault, Faults};
use bluelight_mapping::{AddressCode, Position};
use bluelight_records::{Subscriber, Terminal};

/// Separates a row's stored fields. Control characters in cells become spaces.
const SEPARATOR: char = '\u{1f}';

/// The draft's tags are names for the columns too.
const COLUMNS: &[Column] = &[
    Column::required("number", &["repo_tele", "telephone", "phone", "tel", "電話番号", "番号"]),
    Column::optional("terminal", &["term_type", "terminal_type", "type", "端末種別", "種別"]),
    Column::optional("name", &["name_kanji", "氏名", "名前", "契約者名"]),
    Column::optional("name_kana", &["kana", "氏名カナ", "フリガナ", "ふりがな", "カナ"]),
    Column::optional("postal_code", &["add_post", "zip", "postcode", "郵便番号"]),
    Column::optional("address_code", &["add_code", "住所コード"]),
    Column::optional("address", &["add_name", "address_name", "住所"]),
    Column::optional("house_number", &["add_num", "address_number", "番地"]),
    Column::optional("building", &["add_others", "others", "建物名", "方書"]),
    Column::optional("latitude", &["lat", "緯度"]),
    Column::optional("longitude", &["lon", "lng", "経度"]),
    Column::optional("network", &["ip", "ip_address", "IPアドレス"]),
];

/// All rows in one string, so that a million cost little more memory than their file.
#[derive(Debug, Default)]
pub(crate) struct Subscribers {
    text: String,
    /// From a number with a 1 before it, which keeps its zeros, to its row's place in `text`.
    by_number: HashMap<u64, (u32, Terminal)>,
    by_network: HashMap<Network, u64>,
    prefix_lengths: BTreeSet<u8>,
    pub warnings: Vec<Fault>,
}

/// Whether a file is headed like a subscriber table, and not like a table of centres.
pub fn is_subscriber_table(path: &Path) -> bool {
    let names_centres = |sheet: Sheet| sheet.header().iter().any(|name| key(name).contains("uri"));
    Sheet::open(path, COLUMNS).is_ok_and(|sheet| !names_centres(sheet))
}

fn packed(number: &str) -> Option<u64> {
    format!("1{number}").parse().ok().filter(|_| !number.is_empty())
}

impl Subscribers {
    /// Reads a table. One with a fault is refused whole.
    pub fn read(path: &Path) -> Result<Self, Faults> {
        // Growing the text would copy it. Shift_JIS grows by half in UTF-8, and room that isn't used costs nothing.
        let (sheet, size) = (Sheet::open(path, COLUMNS)?, path.metadata().map_or(0, |it| it.len() as usize));
        Self { text: String::with_capacity(size + size / 2), ..Self::default() }.fill(sheet)
    }

    fn fill(mut self, mut sheet: Sheet) -> Result<Self, Faults> {
        let mut faults = Faults::default();
        sheet.read_rows(&mut faults, |row| self.add(row));
        faults.or(Self { warnings: sheet.warnings(), ..self })
    }

    /// No message quotes a name, a number or an address, since faults go to the log.
    fn add(&mut self, row: &Row) -> Result<(), String> {
        let [number, terminal, name, kana, postal, code, address, house, building, north, east, network] =
            std::array::from_fn(|column| row.get(column));
        let number = read_number(number).ok_or(
            "the number is not a telephone number: write its digits, and format the column as text in a spreadsheet",
        )?;
        let terminal = match narrow(terminal).to_lowercase().as_str() {
            "" | "fixed" | "固定" => Terminal::Fixed,
            "portable" | "nomadic" | "可搬" | "ポータブル" => Terminal::Portable,
            "mobile" | "携帯" | "移動" | "モバイル" => Terminal::Mobile,
            _ => return Err("the terminal must be fixed, portable or mobile".to_owned()),
        };
        let code = Some(code).filter(|code| !code.is_empty()).map(str::parse::<AddressCode>).transpose();
        let code = code.map_err(|error| error.to_string())?.map(|code| code.to_string()).unwrap_or_default();
        let [north, east] = [north, east].map(|degrees| narrow(degrees).replace(',', "."));
        if !north.is_empty() || !east.is_empty() {
            let position =
                north.parse().ok().zip(east.parse().ok()).map(|(north, east)| Position::new(north, east));
            position
                .and_then(Result::ok)
                .ok_or("write the latitude and the longitude in degrees, in that order")?;
        } else if code.is_empty() && terminal == Terminal::Fixed {
            return Err("a fixed line needs an address_code, or a latitude and a longitude".to_owned());
        }
        for text in narrow(network).split([' ', ',', ';']).filter(|text| !text.is_empty()) {
            let network: Network =
                text.parse().map_err(|_| "the network must be an IP address or a prefix")?;
            self.prefix_lengths.insert(network.mapped().1);
            if self.by_network.insert(network, number).is_some() {
                return Err("an earlier row has the same network: give it to one line only".to_owned());
            }
        }
        let start = self.text.len().try_into().map_err(|_| "the table is too large")?;
        if self.by_number.insert(number, (start, terminal)).is_some() {
            return Err("an earlier row has the same number: keep one of them".to_owned());
        }
        let mut postal = narrow(postal).trim_start_matches('〒').to_owned();
        if (5..7).contains(&postal.len()) && postal.bytes().all(|byte| byte.is_ascii_digit()) {
            postal = format!("{postal:0>7}");
        }
        for field in [name, kana, &postal, &code, address, house, building, &north, &east] {
            self.text
                .extend(field.chars().map(|character| if character.is_control() { ' ' } else { character }));
            self.text.push(SEPARATOR);
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.by_number.is_empty()
    }

    pub fn get(&self, number: &str) -> Option<Subscriber> {
        let (start, terminal) = *self.by_number.get(&packed(number)?)?;
        let mut fields = self.text[start as usize..].split(SEPARATOR);
        let [name, name_kana, postal_code, address_code, address, house_number, building, north, east] =
            std::array::from_fn(|_| fields.next().unwrap_or_default().to_owned());
        let (latitude, longitude) = (north.parse().ok(), east.parse().ok());
        Some(Subscriber {
            terminal,
            name,
            name_kana,
            postal_code,
            address_code,
            address,
            house_number,
            building,
            latitude,
            longitude,
        })
    }

    /// The number of the line whose network holds `address` most closely.
    pub fn line_at(&self, address: IpAddr) -> Option<String> {
        let address = Network::host(address).mapped().0.into();
        let mut networks =
            self.prefix_lengths.iter().rev().filter_map(|length| Network::new(address, *length));
        networks
            .find_map(|network| self.by_network.get(&network))
            .map(|number| number.to_string().split_off(1))
    }
}

/// A number in its national form: `+81 3…` is `03…`.
pub(crate) fn national(number: String) -> String {
    match number.strip_prefix("+81") {
        Some(rest) => format!("0{}", rest.trim_start_matches('0')),
        None => number,
    }
}

/// A number with any separators, in full-width digits, in international form, or without the zero that a
/// spreadsheet dropped.
fn read_number(cell: &str) -> Option<u64> {
    let mut number = narrow(cell).trim_start_matches('\'').to_owned();
    number.retain(|character| !" -‐‑–—―−ー()".contains(character));
    let number = match national(number) {
        number if number.starts_with('0') => number,
        number if (9..=10).contains(&number.len()) => format!("0{number}"),
        number if (11..=12).contains(&number.len()) && number.starts_with("81") => {
            format!("0{}", &number[2..])
        }
        number => number,
    };
    packed(&number)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(text: &str) -> Result<Subscribers, Faults> {
        Subscribers::default().fill(Sheet::parse(Path::new("t.csv"), text.as_bytes(), COLUMNS).unwrap())
    }

    #[test]
    fn a_number_is_found_however_it_was_written() {
        for written in
            ["03-0000-0001", "０３（００００）０００１", "+81 3 0000 0001", "300000001", "81300000001"]
        {
            let table =
                table(&format!("電話番号,氏名,住所コード,郵便番号\n{written},見本,1101000000,600001\n"))
                    .unwrap();
            let found = table.get("0300000001").unwrap();
            assert_eq!(
                [found.name, found.address_code, found.postal_code],
                ["見本", "01101000000", "0600001"]
            );
            assert_eq!(table.get("300000001"), None);
        }
    }

    #[test]
    fn the_closest_network_names_the_line() {
        let table =
            table("number,type,network\n0501,mobile,192.0.2.0/24 2001:db8::/64\n0502,mobile,192.0.2.7\n")
                .unwrap();
        let line = |address: &str| table.line_at(address.parse().unwrap());
        assert_eq!(
            ["192.0.2.7", "192.0.2.8", "2001:db8::9"].map(|a| line(a).unwrap()),
            ["0502", "0501", "0501"]
        );
        assert_eq!(line("192.0.3.1"), None);
    }

    #[test]
    fn each_fault_names_its_line_and_no_subscriber() {
        let rows = "number,name,address_code\n3E+08,Sample,13104\n0301,Sample,13104\n0301,Sample,13104\n0302,Sample,\n";
        let faults = table(rows).unwrap_err().to_string();
        for expected in ["line 2: the number", "line 4: an earlier row", "line 5: a fixed line"] {
            assert!(faults.contains(expected), "{faults}");
        }
        assert!(!faults.contains("Sample") && !faults.contains("0301"));
    }
}
