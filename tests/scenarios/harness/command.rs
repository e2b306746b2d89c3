//! The binary as a command that ends by itself.

use std::ffi::OsStr;
use std::process::Stdio;

use serde_json::Value;

use super::patiently;

pub struct Command(tokio::process::Command);

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Command {
    pub fn new(subcommand: &str) -> Self {
        Self::of(env!("CARGO_BIN_EXE_cirque"), subcommand)
    }

    /// For another build of the binary.
    pub fn of(program: impl AsRef<OsStr>, subcommand: &str) -> Self {
        let mut command = tokio::process::Command::new(program);
        command.arg(subcommand).kill_on_drop(true);
        command.env("SSL_CERT_FILE", "/dev/null");
        command.env_remove("CIRQUE_ADMIN_TOKEN");
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        Self(command)
    }

    pub fn with(mut self, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.0.args(arguments);
        self
    }

    pub fn config(self, file: impl AsRef<OsStr>) -> Self {
        self.with(["-c"]).with([file])
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.0.env(name, value);
        self
    }

    pub fn stdout(mut self, to: impl Into<Stdio>) -> Self {
        self.0.stdout(to);
        self
    }

    pub async fn run(mut self) -> Ran {
        let ending = self.0.spawn().unwrap().wait_with_output();
        let output = patiently(ending).await.unwrap();
        Ran {
            code: output.status.code().expect("no signal to end it"),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }
}

impl Ran {
    /// Its output, if it succeeded without a complaint.
    #[track_caller]
    pub fn text(self) -> String {
        assert_eq!((self.code, &*self.stderr), (0, ""), "{}", self.stdout);
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.text()).unwrap()
    }

    #[track_caller]
    pub fn assert_failed(&self, words: &str) {
        assert_eq!((self.code, &*self.stdout), (1, ""), "{self:?}");
        assert!(self.stderr.contains(words), "no {words:?} in {self:?}");
    }
}
