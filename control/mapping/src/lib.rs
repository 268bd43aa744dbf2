//! Where a caller is and which centre covers that place: location, routing tables and LoST.
