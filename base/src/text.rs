//! The one place where users' files become text: gzip, byte-order marks, UTF-16, line ends, size.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};
use flate2::Compression;
use flate2::read::{GzEncoder, MultiGzDecoder};

use crate::DataSize;

/// The most that a file may hold, after decompression.
pub const MAX_FILE_SIZE: DataSize = DataSize::from_bytes(500_000_000);

const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];
/// How much of a file tells what it is.
const HEAD_BYTES: usize = 4096;

#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", path.display())]
pub struct TextError {
    path: PathBuf,
    problem: Problem,
}

#[derive(Debug, thiserror::Error)]
enum Problem {
    #[error("cannot read it: {0}")]
    Io(#[from] io::Error),
    #[error("it holds more than the limit of {0}; cut it into smaller files")]
    TooLarge(DataSize),
    #[error("the gzip data is damaged or cut short ({0}); copy or download it again")]
    Gzip(io::Error),
    #[error("this is not a text file; unpack it, or export it as text or CSV")]
    Binary,
    #[error("the UTF-16 text is damaged or cut short; save it again as UTF-8")]
    Utf16,
}

/// Reads a file or a pipe as text whose lines end in `\n`.
pub fn read(path: &Path) -> Result<String, TextError> {
    read_up_to(path, MAX_FILE_SIZE)
}

/// As [`read`], refusing more than `limit`.
pub fn read_up_to(path: &Path, limit: DataSize) -> Result<String, TextError> {
    read_bytes(path, limit)
        .and_then(decode)
        .map_err(|problem| TextError { path: path.to_owned(), problem })
}

/// `bytes` as a gzip file.
pub fn compress(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut packed = Vec::new();
    let mut encoder = GzEncoder::new(bytes.as_ref(), Compression::default());
    encoder.read_to_end(&mut packed).expect("memory can be read");
    packed
}

/// `text` with every control character but newline and tab spelt out.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() && c != '\n' && c != '\t' {
            shown.push_str(&format!("\\u{:04x}", u32::from(c)));
        } else {
            shown.push(c);
        }
    }
    shown
}

fn read_bytes(path: &Path, limit: DataSize) -> Result<Vec<u8>, Problem> {
    let file = File::open(path)?;
    let stated = file.metadata()?.len();
    if stated > limit.bytes() {
        return Err(Problem::TooLarge(limit));
    }
    let mut input = file.take(limit.bytes() + 1);
    let mut bytes = Vec::new();
    input.by_ref().take(HEAD_BYTES as u64).read_to_end(&mut bytes)?;
    let compressed = bytes.starts_with(GZIP_MAGIC);
    // Judged before the rest is read, since a device may never end.
    if !compressed && bytes.contains(&0) && utf16_of(&bytes).is_none() {
        return Err(Problem::Binary);
    }
    bytes.reserve(stated as usize);
    input.read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit.bytes() {
        return Err(Problem::TooLarge(limit));
    }
    if compressed { gunzip(&bytes, limit) } else { Ok(bytes) }
}

/// Measures before it keeps anything, so that a small file cannot claim much memory.
fn gunzip(compressed: &[u8], limit: DataSize) -> Result<Vec<u8>, Problem> {
    let decoder = || MultiGzDecoder::new(compressed).take(limit.bytes() + 1);
    let size = io::copy(&mut decoder(), &mut io::sink()).map_err(Problem::Gzip)?;
    if size > limit.bytes() {
        return Err(Problem::TooLarge(limit));
    }
    let mut bytes = Vec::with_capacity(size as usize);
    decoder().read_to_end(&mut bytes).map_err(Problem::Gzip)?;
    Ok(bytes)
}

fn decode(bytes: Vec<u8>) -> Result<String, Problem> {
    let mut text = match utf16_of(&bytes) {
        Some(encoding) => encoding
            .decode_without_bom_handling_and_without_replacement(&bytes)
            .ok_or(Problem::Utf16)?
            .into_owned(),
        // Numbers and keywords are ASCII in every legacy code page; only labels can come out wrong.
        None => String::from_utf8(bytes)
            .unwrap_or_else(|error| WINDOWS_1252.decode(error.as_bytes()).0.into_owned()),
    };
    if text.contains('\0') {
        return Err(Problem::Binary);
    }
    let marks = text.len() - text.trim_start_matches('\u{feff}').len();
    text.drain(..marks);
    // Old DOS tools end a file with Ctrl-Z.
    text.truncate(text.trim_end_matches('\x1a').len());
    Ok(if text.contains('\r') { with_unix_line_ends(text) } else { text })
}

/// The UTF-16 that a byte-order mark declares, or that zeros in every other byte give away.
fn utf16_of(bytes: &[u8]) -> Option<&'static Encoding> {
    if let Some((encoding, _)) = Encoding::for_bom(bytes) {
        return [UTF_16LE, UTF_16BE].contains(&encoding).then_some(encoding);
    }
    let pairs = bytes[..bytes.len().min(HEAD_BYTES)].chunks_exact(2);
    let ascii_at = |low: usize| {
        let ascii = pairs.clone().filter(|pair| pair[low] != 0 && pair[1 - low] == 0);
        ascii.count() * 2 > pairs.len()
    };
    [(0, UTF_16LE), (1, UTF_16BE)].into_iter().find(|(low, _)| ascii_at(*low)).map(|(_, e)| e)
}

fn with_unix_line_ends(text: String) -> String {
    let mut bytes = text.into_bytes();
    let mut after_return = false;
    bytes.retain_mut(|byte| {
        let keep = !(after_return && *byte == b'\n');
        after_return = *byte == b'\r';
        if after_return {
            *byte = b'\n';
        }
        keep
    });
    String::from_utf8(bytes).expect("only ASCII bytes were changed")
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn read_back(bytes: &[u8], limit: u64) -> Result<String, Problem> {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(bytes).unwrap();
        read_up_to(file.path(), DataSize::from_bytes(limit)).map_err(|error| error.problem)
    }

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let little = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big = |text: &str| text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        let saved: [Vec<u8>; 7] = [
            "\u{feff}é 1\n\n2\n".into(),
            "é 1\r\n\r\n2\r\n".into(),
            "é 1\r\r2\r\x1a".into(),
            b"\xe9 1\n\n2\n".into(),
            little("\u{feff}é 1\r\n\r\n2\r\n"),
            big("\u{feff}é 1\n\n2\n"),
            little("é 1\n\n2\n"),
        ];
        for bytes in saved {
            assert_eq!(read_back(&bytes, 100).unwrap(), "é 1\n\n2\n");
            assert_eq!(read_back(&compress(&bytes), 100).unwrap(), "é 1\n\n2\n");
        }
    }

    #[test]
    fn escape_sequences_stay_text() {
        assert_eq!(printable("a\x1b[2J\nb"), "a\\u001b[2J\nb");
    }

    #[test]
    fn the_limit_counts_what_gzip_unpacks_to() {
        assert!(read_back(&[b'1'; 100], 100).is_ok());
        assert!(matches!(read_back(&[b'1'; 101], 100), Err(Problem::TooLarge(_))));
        assert!(matches!(read_back(&compress([b'1'; 101]), 100), Err(Problem::TooLarge(_))));
    }

    #[test]
    fn damaged_and_binary_files_are_refused() {
        assert!(matches!(read_back(&compress(b"0 1\n1 1\n")[..15], 100), Err(Problem::Gzip(_))));
        assert!(matches!(read_back(b"\xff\xfe1\x002", 100), Err(Problem::Utf16)));
        assert!(matches!(read(Path::new("/dev/zero")).unwrap_err().problem, Problem::Binary));
    }
}
