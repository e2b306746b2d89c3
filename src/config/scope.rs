//! Reads a value in its surroundings: the environment, and the file that it is written in.

use std::cell::{Cell, RefCell};
use std::env::VarError;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use super::diagnostic::Document;
use super::error::{Error, Problem, Result, Spot, ensure};
use super::file::{Scalar, Shape, Short, Texts};
use super::yaml::{self, At, Text};
use super::{Inputs, habits, pem, source, value};
use crate::template::{Phase, Template};

const MAX_WARNINGS: usize = 100;
const SERVICE_LINK: &str = "Kubernetes sets `NAME_PORT` to `tcp://IP:PORT` for each Service; \
    the port alone is in `NAME_SERVICE_PORT`, and `enableServiceLinks: false` turns both off";

pub type Environment<'a> = &'a dyn Fn(&str) -> std::result::Result<String, VarError>;

#[derive(Default)]
pub struct Scope<'a> {
    /// `None` takes `${` literally.
    environment: Option<Environment<'a>>,
    substituted_bytes: Cell<usize>,
    documents: RefCell<Vec<Document>>,
    /// The place of the value that is being read.
    reading: Cell<Spot>,
    warnings: RefCell<Vec<Problem>>,
    pub inputs: RefCell<Inputs>,
    pub certificates: RefCell<pem::Parsed>,
}

impl<'a> Scope<'a> {
    pub fn new(environment: Option<Environment<'a>>) -> Self {
        Self {
            environment,
            ..Self::default()
        }
    }

    pub fn load<T: DeserializeOwned>(&self, path: &Path) -> Result<T> {
        self.inputs.borrow_mut().add_file(path);
        let text = source::read(path)
            .map_err(|error| Problem::new(format!("cannot be read: {error}")))
            .and_then(|bytes| source::decode(&bytes));
        match text {
            Ok(text) => self.parse(path, &text),
            Err(problem) => Err(problem.at(Spot {
                file: self.add_document(path, String::new()),
                ..Spot::default()
            })),
        }
    }

    /// `path` names the file in errors, and anchors its relative paths.
    pub fn parse<T: DeserializeOwned>(&self, path: &Path, text: &str) -> Result<T> {
        let text = source::normalise(text);
        let file = self.add_document(path, text.clone());
        let size: usize = self.documents.borrow().iter().map(|it| it.text.len()).sum();
        match file {
            0 => ensure(size <= source::MAX_SIZE, source::TOO_LARGE)?,
            _ => ensure(
                size <= source::MAX_SIZE,
                "with its includes, the file is over 16 MiB",
            )?,
        }
        source::check_characters(&text, file)?;
        yaml::parse(&text, file)
    }

    fn add_document(&self, path: &Path, text: String) -> u32 {
        let (mut documents, path) = (self.documents.borrow_mut(), path.into());
        documents.push(Document { path, text });
        documents.len() as u32 - 1
    }

    pub fn file_of(&self, spot: Spot) -> PathBuf {
        let documents = self.documents.borrow();
        (documents.get(spot.file as usize)).map_or_else(PathBuf::new, |it| it.path.clone())
    }

    pub fn refuse(&self, problem: Problem) -> Error {
        Error {
            message: problem.describe(&self.documents.borrow()),
            inputs: self.inputs.take(),
        }
    }

    pub fn warn(&self, problem: Problem) {
        let mut warnings = self.warnings.borrow_mut();
        let is_same = |it: &Problem| (it.spot, &it.cause) == (problem.spot, &problem.cause);
        if warnings.len() < MAX_WARNINGS && !warnings.iter().any(is_same) {
            warnings.push(problem);
        }
    }

    /// Warns of the value that is being read.
    pub fn warn_here(&self, problem: Problem) {
        self.warn(problem.at(self.reading.get()));
    }

    /// In the order of their places.
    pub fn warnings(&self) -> Vec<String> {
        let (mut warnings, documents) = (self.warnings.take(), self.documents.borrow());
        warnings.sort_by_key(|it| (it.spot.file, it.spot.line));
        let describe = |problem: Problem| problem.describe(&documents);
        warnings.into_iter().map(describe).collect()
    }

    /// Substitutes the environment's variables, parses, and gives any problem its place.
    pub fn read<T>(&self, text: &Text, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
        self.with_value(text, |raw| {
            let template = self.expand(raw, None)?;
            let value = template.as_literal().unwrap_or_default();
            ensure(!value.trim().is_empty(), "the value is empty")
                .and_then(|()| parse(value))
                .map_err(|problem| match value == raw {
                    true => problem,
                    false => problem
                        .help("this is about the value after `${...}` is replaced")
                        .help_if(value.contains("tcp://").then_some(SERVICE_LINK)),
                })
        })
    }

    /// For a value that may hold the variables of a request that are known in this phase.
    pub fn template<T>(
        &self,
        text: &Text,
        phase: Phase,
        check: impl FnOnce(Template) -> Result<T>,
    ) -> Result<T> {
        self.with_value(text, |raw| check(self.expand(raw, Some(phase))?))
    }

    fn with_value<T>(&self, text: &Text, read: impl FnOnce(&str) -> Result<T>) -> Result<T> {
        self.reading.set(text.spot);
        let habit = self
            .environment
            .and_then(|_| habits::variable_in(&text.raw));
        match (read(&text.raw), habit) {
            (Ok(value), habit) => {
                habit.into_iter().for_each(|habit| self.warn_here(habit));
                Ok(value)
            }
            (Err(mut problem), habit) => {
                problem
                    .help
                    .extend(habit.into_iter().flat_map(|it| it.help));
                Err(problem.at(text.spot))
            }
        }
    }

    pub fn optional<T>(
        &self,
        key: &Scalar,
        parse: impl FnOnce(&str) -> Result<T>,
    ) -> Result<Option<T>> {
        key.0
            .as_ref()
            .map(|text| self.read(text, parse))
            .transpose()
    }

    /// A default is written as the user would write it, and is checked the same way.
    pub fn or<T>(
        &self,
        key: &Scalar,
        default: &str,
        parse: impl FnOnce(&str) -> Result<T>,
    ) -> Result<T> {
        match &key.0 {
            Some(text) => self.read(text, parse),
            None => parse(default),
        }
    }

    /// For a key that takes one value, or a list of at least one.
    pub fn each<T>(&self, key: Texts, parse: impl Fn(&str) -> Result<T>) -> Result<Option<Vec<T>>> {
        let read_all = |list: Vec<Text>| list.iter().map(|it| self.read(it, &parse)).collect();
        key.0.map(|shape| read_all(shape.texts()?)).transpose()
    }

    /// For a section that a child route can turn off. `Some(None)` is `off`.
    pub fn unless_off<M>(&self, key: Short<M>) -> Result<Option<Option<At<M>>>> {
        match key.0 {
            None => Ok(None),
            Some(Shape::Mapping(section)) => Ok(Some(Some(section))),
            Some(Shape::Text(text)) if matches!(self.read(&text, value::boolean), Ok(false)) => {
                Ok(Some(None))
            }
            Some(other) => Err(Problem::wrong_shape(other.spot())),
        }
    }

    /// Relative to the file of the value that is being read.
    pub fn path(&self, text: &str) -> Result<PathBuf> {
        ensure(
            !text.contains(char::is_control),
            "a path cannot hold control characters",
        )?;
        let file = self.file_of(self.reading.get());
        Ok(file.parent().unwrap_or(&file).join(text))
    }

    /// The path of a file that is about to be read as part of the configuration.
    pub fn input(&self, text: &str) -> Result<PathBuf> {
        (self.path(text)).inspect(|path| self.inputs.borrow_mut().add_file(path))
    }

    pub fn size(&self, text: &str) -> Result<u64> {
        let size = value::size(text)?;
        (habits::size(text, size).into_iter()).for_each(|habit| self.warn_here(habit));
        Ok(size)
    }

    /// In nginx, a limit of 0 is none.
    pub fn body_size(&self, text: &str) -> Result<u64> {
        let advice = "for as good as no limit, give a large one, such as `1TiB`";
        (self.size(text)).map_err(|it| it.help_if((text.trim() == "0").then_some(advice)))
    }

    /// With no phase, a request's variables are refused, and so the result is a literal.
    fn expand(&self, raw: &str, phase: Option<Phase>) -> Result<Template> {
        let Some(environment) = self.environment else {
            return Ok(raw.into());
        };
        let (mut expanded, mut rest) = (Template::default(), raw);
        while let Some((before, after)) = rest.split_once("${") {
            if let Some(before) = before.strip_suffix('$') {
                expanded.push_literal(before);
                expanded.push_literal("${");
                rest = after;
                continue;
            }
            let (reference, after) = after.split_once('}').ok_or_else(malformed)?;
            expanded.push_literal(before);
            rest = after;
            if (reference.split(":-").next()).is_some_and(|name| name.contains('.')) {
                expanded.push_variable(value::variable(reference, phase)?);
                continue;
            }
            let value = look_up(reference, environment)?;
            self.substituted_bytes.update(|bytes| bytes + value.len());
            ensure(
                self.substituted_bytes.get() <= source::MAX_SIZE,
                "environment variables add more than 16 MiB to the file",
            )?;
            expanded.push_literal(&value);
        }
        expanded.push_literal(rest);
        Ok(expanded)
    }
}

fn look_up(reference: &str, environment: Environment) -> Result<String> {
    let (name, fallback) = match reference.split_once(":-") {
        Some((name, fallback)) => (name, Some(fallback)),
        None => (reference, None),
    };
    if !is_variable_name(name) || reference.contains("${") {
        return Err(malformed());
    }
    match (environment(name), fallback) {
        (Ok(value), Some(fallback)) if value.is_empty() => Ok(fallback.into()),
        (Ok(value), _) => Ok(value),
        (Err(VarError::NotPresent), Some(fallback)) => Ok(fallback.into()),
        (Err(VarError::NotPresent), None) => {
            let advice = habits::nginx_variable(name);
            Err(
                Problem::new(format!("the environment variable `{name}` is not set"))
                    .help(advice.unwrap_or(format!("set it, or write `${{{name}:-fallback}}`"))),
            )
        }
        (Err(VarError::NotUnicode(_)), _) => Err(Problem::new(format!(
            "the environment variable `{name}` is not UTF-8"
        ))),
    }
}

pub fn is_variable_name(name: &str) -> bool {
    name.starts_with(|c: char| !c.is_ascii_digit())
        && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_')
}

fn malformed() -> Problem {
    Problem::new("expected `${NAME}` or `${NAME:-fallback}`").help("write `$${` for a literal `${`")
}
