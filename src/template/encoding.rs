//! Keeps a client's text from being taken for anything but text.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Plain,
    /// A header's value, in which control characters are percent-encoded.
    Header,
    /// A part of a `Set-Cookie`, to which it cannot add an attribute.
    Cookie,
    /// A host with its port.
    Authority,
    /// All but the unreserved characters of a URL are percent-encoded.
    Percent,
    Markup,
    /// The inside of a JSON string.
    Json,
    /// As in the combined log format: `\xHH` for what could end a field, and `-` for nothing.
    Log,
}

impl Encoding {
    pub fn for_content_type(content_type: &str) -> Self {
        let essence = content_type.split(';').next().unwrap_or_default();
        match &*essence.trim().to_ascii_lowercase() {
            "text/plain" => Self::Plain,
            kind if kind.ends_with("html") || kind.ends_with("xml") => Self::Markup,
            kind if kind.ends_with("json") => Self::Json,
            _ => Self::Percent,
        }
    }

    pub fn write(self, value: &[u8], out: &mut Vec<u8>) {
        match self {
            Self::Plain => out.extend_from_slice(value),
            Self::Header => percent_encode(value, |b| !b.is_ascii_control() || b == b'\t', out),
            Self::Cookie => percent_encode(
                value,
                |b| b.is_ascii_graphic() && !b"\",;\\".contains(&b),
                out,
            ),
            Self::Authority => {
                percent_encode(value, |b| is_unreserved(b) || b":[]".contains(&b), out);
            }
            Self::Percent => percent_encode(value, is_unreserved, out),
            Self::Markup => markup(value, out),
            Self::Json => json(value, out),
            Self::Log if value.is_empty() => out.push(b'-'),
            Self::Log => {
                let plain = |b: u8| (b' '..=b'~').contains(&b) & (b != b'"') & (b != b'\\');
                escape(value, plain, b"\\x", out);
            }
        }
    }
}

pub(super) fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_' | b'~')
}

pub fn percent_encode(value: &[u8], is_kept: impl Fn(u8) -> bool, out: &mut Vec<u8>) {
    escape(value, is_kept, b"%", out);
}

/// Writes each byte that is not kept as `lead` and two hexadecimal digits.
#[inline]
fn escape(value: &[u8], is_kept: impl Fn(u8) -> bool, lead: &[u8], out: &mut Vec<u8>) {
    // With no early exit, the compiler tests many bytes at once.
    if value.iter().fold(true, |all, &b| all & is_kept(b)) {
        return out.extend_from_slice(value);
    }
    let hex = |digit: u8| b"0123456789ABCDEF"[usize::from(digit)];
    for &byte in value {
        if is_kept(byte) {
            out.push(byte);
        } else {
            out.extend_from_slice(lead);
            out.extend([hex(byte >> 4), hex(byte & 15)]);
        }
    }
}

fn markup(value: &[u8], out: &mut Vec<u8>) {
    for byte in value {
        out.extend_from_slice(match byte {
            b'&' => b"&amp;",
            b'<' => b"&lt;",
            b'>' => b"&gt;",
            b'"' => b"&quot;",
            b'\'' => b"&#39;",
            other => std::slice::from_ref(other),
        });
    }
}

/// `<` and `>` are escaped too, in case the text is put into a page.
fn json(value: &[u8], out: &mut Vec<u8>) {
    let is_kept = |b: u8| !b.is_ascii_control() && !b"\"\\<>".contains(&b);
    let text = String::from_utf8_lossy(value);
    escape(text.as_bytes(), is_kept, b"\\u00", out);
}
