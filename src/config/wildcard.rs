//! Names in which `*` stands for any text.

/// Ignores case, and takes time in proportion to the two lengths.
pub fn matches(pattern: &[u8], name: &[u8]) -> bool {
    let mut pieces = pattern.split(|&b| b == b'*');
    let (first, Some(last)) = (pieces.next().unwrap_or_default(), pieces.next_back()) else {
        return pattern.eq_ignore_ascii_case(name);
    };
    let after = |rest: &'_ [u8], piece: &[u8]| {
        let mut windows = rest.windows(piece.len());
        Some(windows.position(|it| it.eq_ignore_ascii_case(piece))? + piece.len())
    };
    let between = (name.len().checked_sub(last.len())).and_then(|end| name.get(first.len()..end));
    between.is_some_and(|between| {
        let mut inner = pieces.filter(|piece| !piece.is_empty());
        name[..first.len()].eq_ignore_ascii_case(first)
            && name[name.len() - last.len()..].eq_ignore_ascii_case(last)
            && (inner.try_fold(between, |rest, piece| rest.get(after(rest, piece)?..))).is_some()
    })
}
