//! A regular expression as a table of states, which can be asked about all paths at once.

use std::collections::{HashMap, HashSet};

use regex_automata::hybrid::dfa::DFA;
use regex_automata::nfa::thompson;
use regex_automata::util::alphabet::ByteClasses;
use regex_automata::util::syntax;
use regex_automata::{Input, MatchKind};

use super::Regex;

const MAX_STATES: usize = 1024;
/// The state in which the expression has matched, whatever follows.
const MATCHED: usize = 0;
const START: usize = 1;

pub struct Automaton {
    classes: ByteClasses,
    /// For each state, the next one by the class of the byte.
    next: Vec<Vec<usize>>,
    /// For each state, whether a path that ends there matches.
    accepts: Vec<bool>,
    /// For each state, whether some path that passes it matches.
    can_match: Vec<bool>,
    can_miss: Vec<bool>,
}

impl Automaton {
    /// `None` if the expression is too large for a table.
    pub fn new(regex: &Regex) -> Option<Self> {
        let syntax = syntax::Config::new().utf8(false).unicode(false);
        // A cleared cache would give its states new numbers.
        let settings = DFA::config().minimum_cache_clear_count(Some(0));
        let dfa = DFA::builder()
            .syntax(syntax.dot_matches_new_line(true))
            .thompson(thompson::Config::new().utf8(false))
            .configure(settings.match_kind(MatchKind::All))
            .build(regex.as_str())
            .ok()?;
        let (mut cache, classes) = (dfa.create_cache(), *dfa.byte_classes());
        let bytes: Vec<_> = (classes.representatives(..=u8::MAX))
            .filter_map(|unit| unit.as_u8())
            .collect();

        let start = dfa.start_state_forward(&mut cache, &Input::new("")).ok()?;
        let (mut found, mut numbers) = (vec![start], HashMap::from([(start, START)]));
        let (mut next, mut accepts) = (vec![vec![MATCHED; bytes.len()]], vec![true]);
        while let Some(&state) = found.get(next.len() - START) {
            let mut row = Vec::new();
            for &byte in &bytes {
                let after = dfa.next_state(&mut cache, state, byte).ok()?;
                row.push(match after.is_match() {
                    true => MATCHED,
                    false => *numbers.entry(after).or_insert_with(|| {
                        found.push(after);
                        found.len()
                    }),
                });
            }
            next.push(row);
            accepts.push(dfa.next_eoi_state(&mut cache, state).ok()?.is_match());
            (found.len() <= MAX_STATES).then_some(())?;
        }
        Some(Self {
            can_match: leading_to(&next, accepts.clone()),
            can_miss: leading_to(&next, accepts.iter().map(|it| !it).collect()),
            classes,
            next,
            accepts,
        })
    }

    fn step(&self, state: usize, byte: u8) -> usize {
        self.next[state][usize::from(self.classes.get(byte))]
    }

    fn after(&self, start: &[u8]) -> usize {
        (start.iter()).fold(START, |state, &byte| self.step(state, byte))
    }

    pub fn matches_some_from(&self, start: &[u8]) -> bool {
        self.can_match[self.after(start)]
    }

    pub fn matches_all_from(&self, start: &[u8]) -> bool {
        !self.can_miss[self.after(start)]
    }

    /// Whether some path matches both.
    pub fn overlaps(&self, other: &Self) -> bool {
        let mut open = vec![(self.after(b"/"), other.after(b"/"))];
        let mut seen = HashSet::new();
        while let Some((ours, theirs)) = open.pop() {
            if self.accepts[ours] && other.accepts[theirs] {
                return true;
            }
            let next = (0..=u8::MAX).map(|byte| (self.step(ours, byte), other.step(theirs, byte)));
            let alive = next.filter(|&(a, b)| self.can_match[a] && other.can_match[b]);
            open.extend(alive.filter(|&pair| seen.insert(pair)));
        }
        false
    }
}

/// Marks each state from which a marked one can be reached.
fn leading_to(next: &[Vec<usize>], mut marked: Vec<bool>) -> Vec<bool> {
    let mut has_changed = true;
    while std::mem::take(&mut has_changed) {
        for (state, row) in next.iter().enumerate().rev() {
            if !marked[state] && row.iter().any(|&after| marked[after]) {
                (marked[state], has_changed) = (true, true);
            }
        }
    }
    marked
}
