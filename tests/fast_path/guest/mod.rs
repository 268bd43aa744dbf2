//! What needs a bond, a VLAN device or an emulated card. `make test-kernels` runs these in `tests/guest/boot`.

mod bonds;
mod cards;
mod vlans;
