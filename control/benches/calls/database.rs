//! What shipping to PostgreSQL costs the relay.
//!
//! The server shares this machine's cores. With only the time that they have to spare, it stands in for a server on
//! another machine, and that row has the target. The other row shows a server that competes with the relay.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use bluelight_testkit::Postgres;

use crate::agents::Agents;
use crate::{ROUNDS, Result, bluelight, median};

const TARGET: f64 = 0.9;

/// Returns whether the target was met.
pub fn measure(folder: &Path, agents: &mut Agents, count: u32) -> Result<bool> {
    let [yielding, competing] = [(); 2].map(|()| Postgres::new().ok_or("install postgresql"));
    let (yielding, competing) = (yielding?, competing?);
    let server = yielding.id().ok_or("the server has stopped")?.to_string();
    if !Command::new("chrt").args(["--idle", "--pid", "0", &server]).status()?.success() {
        return Err("cannot lower the server's priority".into());
    }
    let rows =
        [("no database", None), ("server yields", Some(&yielding)), ("server competes", Some(&competing))];
    let mut proxies = Vec::new();
    for (name, database) in rows {
        let url = database.map(Postgres::url);
        proxies.push(bluelight(&folder.join(name), agents.centre()?, url.as_deref())?.0);
        database.inspect(|it| it.wait_for("SELECT count(*) FROM pg_tables WHERE tablename = 'calls'", "1"));
    }
    println!(
        "\n{:<22}{:>9}{:>7}{:>10}{:>16}{:>16}",
        "database", "calls", "lost", "calls/s", "proxy µs/call", "stored calls/s"
    );
    let (mut rates, mut lost) = ([(); 3].map(|()| Vec::new()), 0);
    for round in 1..=ROUNDS as u32 {
        for (((name, database), proxy), rates) in rows.iter().zip(&proxies).zip(&mut rates) {
            let (began, before) = (Instant::now(), proxy.cpu_seconds());
            let run = agents.call(proxy.sip, count)?;
            let stored = database.map_or(String::new(), |database| {
                let has_all = format!(
                    "SELECT count(*) >= {} FROM bluelight.calls WHERE NOT is_open",
                    round * count - run.lost
                );
                database.wait_for(&has_all, "t");
                format!("{:.0}", f64::from(count) / began.elapsed().as_secs_f64())
            });
            let cost = (proxy.cpu_seconds() - before) * 1e6 / f64::from(count);
            println!("{name:<22}{count:>9}{:>7}{:>10.0}{cost:>16.0}{stored:>16}", run.lost, run.rate);
            rates.push(run.rate);
            lost += run.lost;
        }
    }
    let [yields, competes] = [1, 2]
        .map(|row| median(rates[row].iter().zip(&rates[0]).map(|(with, alone)| with / alone).collect()));
    println!(
        "\nwith a database the relay keeps {yields:.2} of its rate (target: {TARGET}), and {competes:.2} if the server \
         competes for its cores; {lost} calls lost (target: 0)"
    );
    let size =
        competing.sql("SELECT pg_total_relation_size('bluelight.calls') / count(*) FROM bluelight.calls");
    println!("a record takes {size} bytes there, with its indexes");
    Ok(yields >= TARGET && lost == 0)
}
