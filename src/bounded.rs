//! Growing a buffer that a peer fills, so that a size limit is also a limit on memory.

/// Appends `piece`. The buffer doubles as usual, but reserves nothing past `limit`.
pub(crate) fn extend_within(buffer: &mut Vec<u8>, piece: &[u8], limit: usize) {
    let needed = buffer.len() + piece.len();
    if needed > buffer.capacity() {
        let wanted = buffer.capacity().saturating_mul(2).min(limit).max(needed);
        buffer.reserve_exact(wanted - buffer.len());
    }
    buffer.extend_from_slice(piece);
}
