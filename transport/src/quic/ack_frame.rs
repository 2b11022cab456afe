//! The ECN counts among a packet's frames (RFC 9000, section 19).

use quinn_proto::VarInt;
use quinn_proto::coding::Codec;

/// What is left of a packet's frames.
struct Frames<'a>(&'a [u8]);

/// Exchanges the ECT(0) and ECT(1) counts of the ACK frame in `bytes`, and returns its count of marks.
pub fn translate_ack(bytes: &mut [u8]) -> Option<u64> {
    let mut frames = Frames(bytes);
    frames.seek_ecn_counts()?;
    let mut field = || Some((bytes.len() - frames.0.len(), frames.number()?));
    let ((ect0, _), (ect1, _), (end, marks)) = (field()?, field()?, field()?);
    bytes[ect0..end].rotate_left(ect1 - ect0);
    Some(marks)
}

impl Frames<'_> {
    /// Passes every frame that may have an ACK behind it.
    fn seek_ecn_counts(&mut self) -> Option<()> {
        loop {
            match self.number()? {
                // ACK with ECN: the largest, the delay, how many gaps, the first range and the gaps.
                0x03 => {
                    self.skip_numbers(2)?;
                    let gaps = self.number()?;
                    return self.skip_numbers(1 + 2 * gaps);
                }
                // PADDING, PING, HANDSHAKE_DONE, IMMEDIATE_ACK
                0x00 | 0x01 | 0x1e | 0x1f => Some(()),
                // A connection's limits, being blocked by them, and RETIRE_CONNECTION_ID
                0x10 | 0x12..=0x14 | 0x16 | 0x17 | 0x19 => self.skip_numbers(1),
                // STOP_SENDING, MAX_STREAM_DATA, STREAM_DATA_BLOCKED
                0x05 | 0x11 | 0x15 => self.skip_numbers(2),
                // RESET_STREAM
                0x04 => self.skip_numbers(3),
                // ACK_FREQUENCY
                0xaf => self.skip_numbers(4),
                // NEW_TOKEN, DATAGRAM with a length
                0x07 | 0x31 => self.skip_data(0),
                // CRYPTO, STREAM with a length
                0x06 | 0x0a | 0x0b => self.skip_data(1),
                // STREAM with an offset and a length
                0x0e | 0x0f => self.skip_data(2),
                // NEW_CONNECTION_ID, which ends in a reset token
                0x18 => self.skip_data(2).and_then(|()| self.skip_bytes(16)),
                // PATH_CHALLENGE, PATH_RESPONSE
                0x1a | 0x1b => self.skip_bytes(8),
                _ => None,
            }?;
        }
    }

    fn number(&mut self) -> Option<u64> {
        VarInt::decode(&mut self.0).ok().map(VarInt::into_inner)
    }

    fn skip_numbers(&mut self, count: u64) -> Option<()> {
        (0..count).try_for_each(|_| self.number().map(drop))
    }

    /// So many `numbers`, then a length and its bytes.
    fn skip_data(&mut self, numbers: u64) -> Option<()> {
        self.skip_numbers(numbers)?;
        let length = self.number()?;
        self.skip_bytes(length.try_into().ok()?)
    }

    fn skip_bytes(&mut self, count: usize) -> Option<()> {
        self.0 = self.0.get(count..)?;
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_acks_ect_counts_change_places_and_its_marks_are_read_behind_any_frame() {
        let new_id = [&[0x18, 1, 0, 2, 3, 3][..], &[3; 16]].concat();
        let stream: &[u8] = &[0x0f, 4, 0x41, 3, 2, 3, 3];
        for before in
            [&[][..], &[0x01], &[0x11, 3, 0x43, 3], &[0x40, 0xaf, 3, 3, 3, 3], stream, &new_id]
        {
            // An ACK with one gap, none of ECT(0), 300 of ECT(1) and 7 marks.
            let sent = [before, &[0x03, 50, 2, 1, 4, 0, 9, 0, 0x41, 0x2c, 7]].concat();
            let mut frames = sent.clone();
            assert_eq!(translate_ack(&mut frames), Some(7));
            assert_eq!(frames, [before, &[0x03, 50, 2, 1, 4, 0, 9, 0x41, 0x2c, 0, 7]].concat());
            assert!((0..sent.len()).all(|cut| translate_ack(&mut sent.clone()[..cut]).is_none()));
        }
        assert_eq!(translate_ack(&mut [0x02, 50, 2, 0, 4, 1, 1, 1]), None);
    }
}
