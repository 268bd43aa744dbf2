//! The XDP program, its loader and its typed maps.
