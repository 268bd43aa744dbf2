//! A program's maps by name, and the ways to reach those of a program that an earlier process left.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use aya::Ebpf;
use aya::maps::{Map, MapData, MapError};
use aya::programs::ProgramInfo;

use crate::Error;
use crate::layout::AllAtomic;
use crate::shared::Mapped;

/// The kernel keeps this much of a map's name.
const NAME_LENGTH: usize = 15;

pub(crate) struct Maps(BTreeMap<String, MapData>);

impl Maps {
    pub fn of_object(object: &Ebpf) -> Result<Self, Error> {
        let copy = |(name, map): (&str, &Map)| match map {
            Map::Array(data)
            | Map::BloomFilter(data)
            | Map::HashMap(data)
            | Map::LpmTrie(data)
            | Map::LruHashMap(data)
            | Map::PerCpuArray(data)
            | Map::PerCpuHashMap(data)
            | Map::PerCpuLruHashMap(data)
            | Map::RingBuf(data)
            | Map::XskMap(data) => duplicate(data).map_err(Error::map("of the program")),
            _ => Err(Error::Load(format!("the map `{name}` is of a kind that the loader doesn't know"))),
        };
        let maps: Vec<_> = object.maps().map(copy).collect::<Result<_, _>>()?;
        Self::named(maps.into_iter().map(Ok)).map_err(Error::map("of the program"))
    }

    /// It takes CAP_SYS_ADMIN to have a `ProgramInfo` of another process's program.
    pub fn of_program(program: &ProgramInfo) -> Option<Self> {
        Self::named(program.map_ids().ok()??.into_iter().map(MapData::from_id)).ok()
    }

    fn named(maps: impl Iterator<Item = Result<MapData, MapError>>) -> Result<Self, MapError> {
        let name = |map: MapData| Ok((String::from_utf8_lossy(map.info()?.name()).into_owned(), map));
        let mut maps: BTreeMap<_, _> = maps.map(|map| name(map?)).collect::<Result<_, MapError>>()?;
        // Sections such as `.rodata` are the program's own affair, and no pin's name may hold a dot.
        maps.retain(|name, _| !name.contains('.'));
        Ok(Self(maps))
    }

    pub fn data(&self, name: &'static str) -> Result<&MapData, Error> {
        let missing = || Error::Map { map: name, reason: "the program has none of that name".to_owned() };
        self.0.get(name.get(..NAME_LENGTH).unwrap_or(name)).ok_or_else(missing)
    }

    /// A typed handle.
    pub fn open<M: TryFrom<Map, Error = MapError>>(&self, name: &'static str) -> Result<M, Error> {
        duplicate(self.data(name)?)
            .and_then(Map::from_map_data)
            .and_then(M::try_from)
            .map_err(Error::map(name))
    }

    /// The one value of an array, in our memory.
    pub fn mapped<T: AllAtomic>(&self, name: &'static str) -> Result<Mapped<T>, Error> {
        Mapped::new(self.data(name)?, name)
    }

    /// Makes each map last as long as the program, and be listed with it, even if the program never reads it.
    #[allow(unsafe_code)]
    pub fn bind_to(&self, program: BorrowedFd) -> io::Result<()> {
        const BPF_PROG_BIND_MAP: libc::c_long = 35;
        for map in self.0.values() {
            let request = [program.as_raw_fd(), map.fd().as_fd().as_raw_fd(), 0];
            // SAFETY: the pointer and length are those of `request`, which the kernel only reads.
            if unsafe { libc::syscall(libc::SYS_bpf, BPF_PROG_BIND_MAP, &request, size_of_val(&request)) } < 0
            {
                return Err(io::Error::last_os_error());
            }
        }
        Ok(())
    }
}

fn duplicate(map: &MapData) -> Result<MapData, MapError> {
    MapData::from_fd(map.fd().as_fd().try_clone_to_owned()?)
}

/// A folder on a BPF filesystem, with a folder of maps for each attached program, named by its id.
///
/// The kernel gives a program's maps by their ids only to CAP_SYS_ADMIN. A process without it pins them here.
#[derive(Clone, Debug)]
pub struct Pins(PathBuf);

impl Default for Pins {
    fn default() -> Self {
        Self("/sys/fs/bpf/bluelight".into())
    }
}

impl Pins {
    /// `bpf` in the state folder if there is one, as in the package, whose user may not enter `/sys/fs/bpf`.
    pub fn beside(state: Option<&Path>) -> Self {
        state.map(|state| state.join("bpf")).filter(|folder| folder.is_dir()).map_or_else(Self::default, Self)
    }

    fn folder(&self, program: u32) -> PathBuf {
        self.0.join(program.to_string())
    }

    pub(crate) fn maps_of(&self, program: u32) -> Option<Maps> {
        let pins = fs::read_dir(self.folder(program)).ok()?.flatten();
        Maps::named(pins.map(|pin| MapData::from_pin(pin.path()))).ok()
    }

    pub(crate) fn pin(&self, program: u32, maps: &Maps) -> io::Result<()> {
        let folder = self.folder(program);
        let pinned = DirBuilder::new().recursive(true).mode(0o700).create(&folder).and_then(|()| {
            maps.0.iter().try_for_each(|(name, map)| map.pin(folder.join(name)).map_err(io::Error::other))
        });
        pinned.map_err(|error| {
            self.remove(program);
            io::Error::new(error.kind(), format!("cannot pin the maps in {}: {error}", self.0.display()))
        })
    }

    pub(crate) fn remove(&self, program: u32) {
        // Most programs have no pins.
        let _ = fs::remove_dir_all(self.folder(program));
    }
}
