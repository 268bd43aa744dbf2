//! The commands of `docs/walk-through.md` print what the page shows.

use std::path::Path;
use std::process::Stdio;
use std::{env, fs};

use bluelight_bench::lab::Namespace;
use bluelight_testkit::{Daemon, eventually, has_program, is_root};

use crate::{BLUELIGHT, project_text, succeed};

fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    page.split("```").skip(1).step_by(2).filter_map(|block| block.strip_prefix(language)).collect()
}

/// The words of some output, without the dates, times and call ids, which differ from run to run.
fn steady_words(output: &str) -> Vec<&str> {
    let is_time = |word: &str| {
        word.len() >= 8 && word.starts_with(char::is_numeric) && word.matches(['-', ':']).count() >= 2
    };
    let is_id = |word: &str| word.len() == 32 && word.chars().all(|c| c.is_ascii_hexdigit());
    output.split_whitespace().filter(|word| !is_time(word) && !is_id(word)).collect()
}

#[test]
fn it_leads_from_nothing_to_a_call_at_each_centre() {
    if !is_root() || !has_program("sipp") {
        return;
    }
    let (page, folder) = (project_text("docs/walk-through.md"), tempfile::tempdir().unwrap());
    fs::write(folder.path().join("districts.geojson"), blocks(&page, "json")[0].trim_start()).unwrap();
    fs::write(folder.path().join("bluelight.toml"), blocks(&page, "toml")[0]).unwrap();
    let host = Namespace::new().unwrap();
    let path = format!("{}:{}", Path::new(BLUELIGHT).parent().unwrap().display(), env::var("PATH").unwrap());
    let shell = |line: &str| {
        let mut shell = host.command("sh");
        shell.args(["-c", line]).current_dir(&folder).env("PATH", &path).env("TZ", "UTC");
        shell
    };

    let (mut control, mut centres, mut calls) = (None, Vec::new(), 0);
    for step in blocks(&page, "console").concat().split("\n$ ").skip(1) {
        let (line, shown) = step.split_once('\n').unwrap_or((step, ""));
        if line.starts_with("bluelight control") {
            let log = control.insert(Daemon::ready(&mut shell(&format!("exec {line}")))).log();
            assert!(log.lines().any(|logged| steady_words(logged) == steady_words(shown)), "{log}");
        } else if line.starts_with("sipp -sn uas") {
            centres.push(Daemon::spawn(shell(&format!("exec {line}")).stdout(Stdio::null())));
            let port = line.split(' ').skip_while(|word| *word != "-p").nth(1).unwrap();
            eventually("the centre to listen", || host.output("ss", "-Hlun").unwrap().contains(port));
        } else {
            let printed = succeed(&mut shell(line));
            assert_eq!(steady_words(&printed), steady_words(shown), "{line}");
            if line.starts_with("sipp -sn uac") {
                // Each centre takes one call, in the order in which they were started, and exits.
                assert!(centres[calls].wait().success());
                calls += 1;
            }
        }
    }
    assert_eq!(calls, 2);
}
