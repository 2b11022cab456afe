//! DASH's URL templates, such as `$RepresentationID$/$Number%05d$.m4s`.

const MAX_WIDTH: usize = 32;
/// Room for a signature in the path.
const MAX_LENGTH: usize = 1 << 16;

pub(super) struct Values<'a> {
    pub id: &'a str,
    pub bandwidth: u64,
    pub number: u64,
    pub time: u64,
}

pub(super) fn fill(pattern: &str, values: &Values) -> Result<String, String> {
    let mut url = String::new();
    for (index, part) in pattern.split('$').enumerate() {
        let (name, format) = part.split_once('%').unwrap_or((part, "d"));
        let width = format.strip_suffix('d').and_then(|digits| format!("0{digits}").parse().ok());
        let number = |value: u64| {
            width.filter(|width| *width <= MAX_WIDTH).map(|width| format!("{value:0width$}"))
        };
        let filled = match name {
            // AStream's manifests put the format after the closing sign.
            _ if index % 2 == 0 => Some(part.strip_prefix("%d").unwrap_or(part).to_owned()),
            "" => Some("$".to_owned()),
            "RepresentationID" => Some(values.id.to_owned()),
            "Bandwidth" => number(values.bandwidth),
            "Number" => number(values.number),
            "Time" => number(values.time),
            _ => None,
        };
        url += &filled.ok_or_else(|| {
            format!("${part}$ is not one of $RepresentationID$, $Bandwidth$, $Number$ and $Time$")
        })?;
        if url.len() > MAX_LENGTH {
            return Err(format!("a segment's name is over the limit of {MAX_LENGTH} bytes"));
        }
    }
    Ok(url)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn identifiers_take_a_width() {
        let values = Values { id: "hd", bandwidth: 300, number: 7, time: 90 };
        let filled = |pattern| fill(pattern, &values);
        assert_eq!(filled("$RepresentationID$/$Number%03d$$$.m4s").unwrap(), "hd/007$.m4s");
        assert_eq!(filled("$Bandwidth$_$Time$%d.m4s").unwrap(), "300_90.m4s");
        assert!(filled("$Numbr$").is_err() && filled("$Number%0999999999d$").is_err());
    }
}
