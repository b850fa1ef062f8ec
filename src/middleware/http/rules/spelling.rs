//! One spelling for the many ways to escape a path and query (RFC 3986, section 6.2.2).

use std::fmt::Write as _;

/// Appends `text` as a browser would write it: hexadecimal digits in upper case, no escape for a
/// letter, a digit or `-._~`, and one for each byte that a browser does not send as it is.
/// Returns whether that differs from `text`.
pub(super) fn push_normal(url: &mut String, text: &str, part: Part) -> bool {
    let is_plain = |byte: u8| byte != b'%' && !part.escapes(byte);
    if text.bytes().all(is_plain) {
        url.push_str(text);
        return false;
    }
    let (start, mut rest) = (url.len(), text.as_bytes());
    while let [first, tail @ ..] = rest {
        let (byte, is_escaped) = match escaped_byte(rest) {
            Some(byte) => {
                rest = &rest[3..];
                (byte, !is_unreserved(byte))
            }
            None => {
                rest = tail;
                (*first, part.escapes(*first))
            }
        };
        if is_escaped {
            // Writing to a string cannot fail.
            let _ = write!(url, "%{byte:02X}");
        } else {
            url.push(byte.into());
        }
    }
    url[start..] != *text
}

#[derive(Clone, Copy)]
pub(super) enum Part {
    Path,
    Query,
}

impl Part {
    /// The percent-encode sets of the WHATWG URL standard.
    fn escapes(self, byte: u8) -> bool {
        match byte {
            ..=b' ' | 0x7f.. | b'"' | b'<' | b'>' => true,
            b'^' | b'`' | b'{' | b'}' => matches!(self, Self::Path),
            b'\'' => matches!(self, Self::Query),
            _ => false,
        }
    }
}

fn escaped_byte(text: &[u8]) -> Option<u8> {
    let [b'%', high, low, ..] = *text else {
        return None;
    };
    let digit = |byte: u8| char::from(byte).to_digit(16);
    Some((digit(high)? * 16 + digit(low)?) as u8)
}

fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-._~".contains(&byte)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_escapes_that_mean_nothing_are_changed() {
        for (text, path, query) in [
            ("/caf%c3%A9", "/caf%C3%A9", "/caf%C3%A9"),
            ("/café au", "/caf%C3%A9%20au", "/caf%C3%A9%20au"),
            ("/%7e%41", "/~A", "/~A"),
            ("/a%2fb/%25%26", "/a%2Fb/%25%26", "/a%2Fb/%25%26"),
            ("/{it's}", "/%7Bit's%7D", "/{it%27s}"),
            ("/100%/%g1/%4", "/100%/%g1/%4", "/100%/%g1/%4"),
        ] {
            for (part, expected) in [(Part::Path, path), (Part::Query, query)] {
                let mut url = String::new();
                let differs = push_normal(&mut url, text, part);
                assert_eq!((&*url, differs), (expected, text != expected));
            }
        }
    }
}
