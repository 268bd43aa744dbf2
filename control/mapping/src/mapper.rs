//! The tables in force, and the questions that are put to them.

use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex, PoisonError};

use arc_swap::ArcSwap;
use bluelight_classifier::ServiceUrn;
use bluelight_formats::Faults;
use bluelight_sip::SipUri;
use jiff::Timestamp;

use crate::cell::{self, Site};
use crate::conveyance::{self, Evidence, Located, Presence};
use crate::decision::Step;
use crate::lost::{Resolver, Responder, Served};
use crate::{
    Basis, Centre, Decision, Identifiers, Location, LocationSource, Role, Route, Settings, Tables, http,
    service,
};

/// What shows that a file was rewritten or replaced: its inode, size and time of change.
type Stamp = Option<(u64, u64, i64, i64)>;

/// Locates calls, maps them to centres and answers LoST queries. All but loading may be called from many
/// tasks at once, and each call sees one consistent set of tables.
pub struct Mapper {
    settings: Settings,
    tables: ArcSwap<Tables>,
    /// As they were before the last attempt to load. The lock keeps two reloads from racing.
    stamps: Mutex<Vec<Stamp>>,
    /// It is there if some server is configured.
    client: Option<http::Client>,
    resolver: Resolver,
}

impl Mapper {
    /// Reads every file.
    pub fn load(settings: Settings) -> Result<Self, Faults> {
        Self::load_with(settings, None)
    }

    /// The same, with a client for HELD and LoST servers in place of one that is made from the settings.
    pub fn load_with(mut settings: Settings, mut client: Option<http::Client>) -> Result<Self, Faults> {
        settings.name_lost_server();
        let stamps = Mutex::new(stamps(&settings));
        let tables = ArcSwap::from_pointee(Tables::load(&settings)?);
        let has_servers = !settings.held.servers.is_empty() || !settings.lost.servers.is_empty();
        if has_servers && client.is_none() {
            client = Some(http::Client::new(settings.ca_file.as_deref())?);
        }
        let resolver = Resolver::new(&settings.lost, client.clone());
        Ok(Self { settings, tables, stamps, client, resolver })
    }

    /// Leaves a call's identifiers out of queries to LoST servers that have no TLS.
    pub fn keep_identifiers_to_tls(&mut self) {
        self.resolver.identifiers_need_tls = true;
    }

    /// Reads every file again and swaps the tables in one step. After a fault the old ones stay. It blocks.
    pub fn reload(&self) -> Result<(), Faults> {
        let mut seen = self.stamps.lock().unwrap_or_else(PoisonError::into_inner);
        *seen = stamps(&self.settings);
        self.tables.store(Arc::new(Tables::load(&self.settings)?));
        Ok(())
    }

    /// Whether a file has changed since the last attempt to load it. During a reload, it hasn't.
    pub fn files_changed(&self) -> bool {
        self.stamps.try_lock().is_ok_and(|seen| *seen != stamps(&self.settings))
    }

    /// What it was made from.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The tables in force.
    pub fn tables(&self) -> Arc<Tables> {
        self.tables.load_full()
    }

    /// Where a call goes when nothing else takes it.
    pub fn default_route(&self) -> Option<&SipUri> {
        self.settings.default_route.as_ref()
    }

    /// Whether the URI is that of a centre, an alternate or the default route, or one that a LoST server gave.
    pub fn knows_centre(&self, uri: &str) -> bool {
        uri.parse()
            .is_ok_and(|uri| self.tables.load().centre(&uri).is_some() || self.resolver.knows_centre(&uri))
    }

    /// Finds a call's location: in its body, by reference, by its network, or the default.
    pub async fn locate(&self, evidence: &Evidence<'_>) -> Located {
        self.locate_with(evidence, None).await
    }

    /// The same, with a way to follow `sip:` references.
    pub async fn locate_with(&self, evidence: &Evidence<'_>, presence: Option<&dyn Presence>) -> Located {
        conveyance::locate(evidence, &self.settings, self.client.as_ref(), presence).await
    }

    /// Places a call by the cell in its `P-Access-Network-Info` headers, unless the call has said where it is.
    ///
    /// A cell is what the network knows of the caller, so the source becomes [`LocationSource::Network`]. There
    /// is then no location if the table gives only a centre. [`map_site`](Self::map_site) needs the result.
    pub fn locate_by_cell(
        &self,
        located: &mut Located,
        headers: &[&str],
        trusted: bool,
        service: ServiceUrn,
    ) -> Option<Arc<Site>> {
        let tables = self.tables.load();
        let is_own = matches!(located.source, LocationSource::Value | LocationSource::Reference);
        if !tables.has_cells() || (is_own && located.location.as_ref().is_some_and(|it| !it.is_vague())) {
            return None;
        }
        let chain = self.chain(service::for_call(service));
        for cell in cell::in_header(headers, trusted, &mut located.faults) {
            let (site, location) = tables.cells.find(&cell);
            if location.is_some() || site.centre(&chain).is_some() {
                (located.location, located.source) = (location, LocationSource::Network);
                return Some(Arc::new(site));
            }
            located.faults.push(format!("the cell table doesn't place {cell}"));
        }
        None
    }

    /// The centres to try for a call.
    pub async fn map(&self, location: Option<&Location>, service: ServiceUrn) -> Decision {
        self.map_at(location, service, Timestamp::now()).await
    }

    /// The same by the features and rows that are in force at a time. Other servers answer for the present.
    pub async fn map_at(
        &self,
        location: Option<&Location>,
        service: ServiceUrn,
        time: Timestamp,
    ) -> Decision {
        self.map_for(location, service, time, None).await
    }

    /// The same for a call whose identifiers go with each query to another server.
    pub async fn map_for(
        &self,
        location: Option<&Location>,
        service: ServiceUrn,
        time: Timestamp,
        identifiers: Option<Identifiers>,
    ) -> Decision {
        self.map_site(location, None, service, time, identifiers).await
    }

    /// The same for a call that may have been [placed by its cell](Self::locate_by_cell).
    pub async fn map_site(
        &self,
        location: Option<&Location>,
        site: Option<&Arc<Site>>,
        service: ServiceUrn,
        time: Timestamp,
        identifiers: Option<Identifiers>,
    ) -> Decision {
        let tables = self.tables();
        let mapped = service::for_call(service);
        let mut decision = Decision {
            routes: Vec::new(),
            service: mapped,
            basis: Basis::Default,
            queries: Vec::new(),
            steps: Vec::from_iter(site.and_then(|site| site.place.clone()).map(Step::CellPlace)),
            identifiers,
            site: site.cloned(),
            is_by_cell: false,
        };
        if mapped != service {
            decision.steps.push(Step::MappedAs { asked: service, mapped });
        }
        let centre = self.find(&tables, location.filter(|it| !it.is_empty()), time, &mut decision).await;
        if centre.is_none() {
            decision.steps.push(Step::Default { exists: self.default_route().is_some() });
        }
        decision.routes = self.routes(&tables, centre.as_ref());
        decision
    }

    /// The services to try for a call.
    fn chain(&self, service: ServiceUrn) -> Vec<ServiceUrn> {
        let mut chain = service::chain(service, &self.settings.fallbacks);
        // Whatever it asked for, a call that came this far is an emergency.
        if !chain.contains(&ServiceUrn::SOS) {
            chain.push(ServiceUrn::SOS);
        }
        chain
    }

    async fn find(
        &self,
        tables: &Tables,
        location: Option<&Location>,
        time: Timestamp,
        decision: &mut Decision,
    ) -> Option<Arc<Centre>> {
        let (chain, site) = (self.chain(decision.service), decision.site.clone());
        if let Some(location) = location {
            let found = tables.find(location, &chain, time, &mut decision.steps);
            let found_at = found.as_ref().and_then(|found| chain.iter().position(|it| *it == found.service));
            if !site.as_ref().is_some_and(|site| site.outranks_map(&chain, found_at)) {
                if let Some(centre) =
                    self.resolver.map(tables, found.as_ref(), location, &chain, decision).await
                {
                    return Some(centre);
                }
                if let Some(found) = found.filter(|found| !found.entry.centre.uris.is_empty()) {
                    (decision.service, decision.basis) = (found.service, found.by.basis());
                    return Some(Arc::clone(&found.entry.centre));
                }
            }
        } else if site.is_none() {
            decision.steps.push(Step::NoLocation);
        }
        let (at, row, named) = site.as_ref()?.centre(&chain)?;
        decision.steps.push(Step::CellCentre { service: chain[at], row: row.clone() });
        (decision.service, decision.basis, decision.is_by_cell) = (chain[at], Basis::Civic, true);
        Some(Arc::clone(&named.entry.centre))
    }

    fn routes(&self, tables: &Tables, centre: Option<&Arc<Centre>>) -> Vec<Route> {
        let mut routes = Vec::new();
        if let Some(centre) = centre {
            let primary =
                |uri: &SipUri| Route { uri: uri.clone(), role: Role::Primary, centre: Arc::clone(centre) };
            routes.extend(centre.uris.iter().map(primary));
        }
        let alternates =
            centre.into_iter().flat_map(|it| tables.alternates(it)).map(|uri| (uri, Role::Alternate));
        for (uri, role) in alternates.chain(self.default_route().map(|uri| (uri, Role::Default))) {
            if routes.iter().all(|route| route.uri != *uri) {
                let centre = tables.centre(uri).cloned().unwrap_or_else(|| Arc::new(Centre::at(uri.clone())));
                routes.push(Route { uri: uri.clone(), role, centre });
            }
        }
        routes
    }

    /// The answer to the body of a LoST request. Errors are answers too, and go with HTTP status 200.
    pub async fn answer_lost(&self, body: &[u8]) -> String {
        self.serve_lost(body).await.answer
    }

    /// The same, with what the log should know of it.
    pub async fn serve_lost(&self, body: &[u8]) -> Served {
        let (settings, tables, resolver) = (&self.settings, &*self.tables(), &self.resolver);
        Responder { settings, tables, resolver, now: Timestamp::now() }.serve(body).await
    }
}

fn stamps(settings: &Settings) -> Vec<Stamp> {
    let stamp = |metadata: std::fs::Metadata| {
        (metadata.ino(), metadata.size(), metadata.ctime(), metadata.ctime_nsec())
    };
    settings.tables.iter().map(|table| std::fs::metadata(&table.path).ok().map(stamp)).collect()
}
