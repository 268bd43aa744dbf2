//! The subscribers that callers sign in as, from a sheet.

use std::fmt;
use std::path::Path;

use bluelight_formats::Fault;
use bluelight_formats::sheet::{Column, Row, Sheet, is_rounded};
use bluelight_sip::Uri;

use super::network::is_domain;

const COLUMNS: &[Column] = &[
    Column::required("user", &["username", "account", "number", "extension", "subscriber", "aor", "uri"]),
    Column::optional("password", &["secret", "pass", "passwd"]),
    Column::optional("login", &["auth user", "auth username", "auth name", "auth id", "impi"]),
    Column::optional("domain", &[]),
];
const MOST_ACCOUNTS: usize = 1_000_000;
const LONGEST_CELL: usize = 200;

/// One subscriber.
#[derive(Clone, Eq, PartialEq)]
pub(super) struct Account {
    /// As it stands in a URI.
    pub user: String,
    /// The name in credentials.
    pub login: String,
    pub password: Option<String>,
    pub domain: Option<String>,
}

impl fmt::Debug for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Account").field("user", &self.user).finish_non_exhaustive()
    }
}

/// A sheet of subscribers. With none, callers have placeholder numbers and answer no challenge.
#[derive(Clone, Debug, Default)]
pub struct Accounts(pub(super) Vec<Account>);

impl Accounts {
    /// Reads a sheet with the columns `user` and `password`, and perhaps `login` and `domain`.
    pub fn read(path: &Path) -> Result<Self, Fault> {
        let (mut sheet, mut accounts) = (Sheet::open(path, COLUMNS)?, Vec::new());
        sheet.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        while let Some(row) = sheet.next_row()? {
            if accounts.len() == MOST_ACCOUNTS {
                return Err(row.fault(format!("there are more than {MOST_ACCOUNTS} accounts")));
            }
            accounts.push(account(&row).map_err(|message| row.fault(message))?);
        }
        if accounts.is_empty() {
            return Err(Fault::new(path, "it has no account: add a row with a user and a password"));
        }
        Ok(Self(accounts))
    }

    /// The account of the scenario's source with this number. Sources share accounts if there are too few.
    pub(super) fn of(&self, source: u64) -> Option<&Account> {
        self.0.get(source.checked_rem(self.0.len() as u64)? as usize)
    }
}

fn account(row: &Row<'_>) -> Result<Account, String> {
    let cells @ [address, password, login, domain] = [0, 1, 2, 3].map(|column| row.get(column));
    if cells.iter().any(|cell| cell.len() > LONGEST_CELL || cell.contains(char::is_control)) {
        return Err(format!(
            "a cell has a line break or another control character, or more than {LONGEST_CELL} bytes"
        ));
    }
    let address = address.strip_prefix("sip:").unwrap_or(address);
    let (user, own_domain) = address.split_once('@').unwrap_or((address, ""));
    let domain = [domain, own_domain].into_iter().find(|domain| !domain.is_empty());
    if !user.contains(char::is_alphanumeric) {
        return Err(format!("{user:?} is not a user: write a name or a number"));
    } else if is_rounded(user) {
        return Err(format!("a spreadsheet has rounded the user to {user}: format that column as text"));
    } else if let Some(domain) = domain.filter(|domain| !is_domain(domain)) {
        return Err(format!("{domain:?} is not a domain: write one such as example.net"));
    }
    Ok(Account {
        user: Uri::escape(user),
        login: if login.is_empty() { user } else { login }.to_owned(),
        password: (!password.is_empty()).then(|| password.to_owned()),
        domain: domain.map(str::to_owned),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Vec<Account>, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        Accounts::read(file.path()).map(|accounts| accounts.0).map_err(|fault| fault.to_string())
    }

    #[test]
    fn the_usual_ways_to_write_an_account_read_alike() {
        let plain = read("user,password,login,domain\n007,a;b,007,example.net").unwrap();
        for text in [
            "\u{feff}Secret;User Name\r\n\"a;b\";sip:007@example.net\r\n;\r\n",
            "Lab phones\n\nExtension\tDomain\tPassword\n=\"007\"\texample.net\ta;b\n",
        ] {
            assert_eq!(read(text).unwrap(), plain, "{text}");
        }
        assert!(!format!("{plain:?}").contains("a;b"));
        assert_eq!(read("user\na>b c").unwrap()[0].user, "a%3Eb%20c");
    }

    #[test]
    fn a_wrong_sheet_is_refused_with_its_line() {
        for (text, cause) in [
            ("name,password\na,b", "no column is named \"user\""),
            ("user,password\n", "it has no account"),
            ("user,password\na,b\n,c", "line 3: \"\" is not a user"),
            ("user,password\n8.13E+11,c", "line 2: a spreadsheet has rounded"),
            ("user,domain\na,b>;x", "line 2: \"b>;x\" is not a domain"),
            ("user,password\n\"a\nVia: b\",c", "line 2: a cell has a line break"),
        ] {
            let fault = read(text).unwrap_err();
            assert!(fault.contains(cause), "{fault}");
        }
    }
}
