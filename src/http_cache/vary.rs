//! Which requests a variant is for (RFC 9111, section 4.1).

use pingora_cache::VarianceBuilder;
use pingora_cache::key::HashBinary;

use crate::wire::Fields;

/// A digest of a request's values for the names in a [`Vary`]; `None` if there are no names.
pub type Variance = Option<HashBinary>;

/// The names in lower case and in order, with commas between them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Vary(pub(super) Box<str>);

impl Vary {
    /// `None` if no request can be known to match.
    pub fn of(response: &Fields) -> Option<Self> {
        let is_name = |name: &&[u8]| *name != b"*" && http::HeaderName::from_bytes(name).is_ok();
        let names = response
            .named_list("vary")
            .map(|name| Some(name).filter(is_name));
        let names = names.map(|name| Some(str::from_utf8(name?).ok()?.to_ascii_lowercase()));
        let mut names: Vec<_> = names.collect::<Option<_>>()?;
        names.sort_unstable();
        names.dedup();
        Some(Self(names.join(",").into()))
    }

    pub fn size(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn names_credentials(&self) -> bool {
        (self.0.split(',')).any(|name| matches!(name, "authorization" | "cookie"))
    }

    pub fn variance(&self, request: &Fields) -> Variance {
        let mut variance = VarianceBuilder::new();
        for name in self.0.split_terminator(',') {
            variance.add_owned_value(name, normalised(request, name));
        }
        variance.finalize()
    }
}

/// Empty only if the field is absent.
fn normalised(request: &Fields, name: &str) -> Vec<u8> {
    if request.named(name).is_none() {
        return Vec::new();
    }
    let tidy = |member: &[u8]| {
        let kept = member.iter().filter(|b| !b.is_ascii_whitespace());
        kept.map(u8::to_ascii_lowercase).collect::<Vec<_>>()
    };
    let members: Vec<Vec<u8>> = match name {
        "accept-encoding" => {
            let mut codings: Vec<_> = request.named_list(name).map(tidy).collect();
            codings.sort_unstable();
            codings
        }
        // Origins go by the order of languages of equal weight.
        "accept-language" => request.named_list(name).map(tidy).collect(),
        // These are no lists, and the space after a comma may be part of a credential.
        "authorization" | "cookie" => request.all_named(name).map(Vec::from).collect(),
        _ => request.all_named(name).flat_map(list_members).collect(),
    };
    [b"=", &*members.join(&b',')].concat()
}

/// A comma between quotes separates nothing, so such a value is left whole.
fn list_members(value: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let quoted = value.contains(&b'"');
    let members = value.split(move |&b| b == b',' && !quoted);
    members.map(|member| member.trim_ascii().into())
}
