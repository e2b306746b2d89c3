//! The binary as a child process, in a directory of its own.

use std::fmt::Display;
use std::io::{BufRead, BufReader, Read};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::{fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use parking_lot::Mutex;
use tempfile::TempDir;

use super::{eventually, install};

const BINARY: &str = env!("CARGO_BIN_EXE_cirque");
const LINES_SHOWN: usize = 60;

pub struct Launch {
    directory: TempDir,
    program: PathBuf,
    arguments: Vec<String>,
    environment: Vec<(String, String)>,
    /// A shell command that runs in the process first.
    prelude: Option<String>,
    stdin: Stdio,
    reads_stdout: bool,
}

impl Launch {
    /// `cirque` with these arguments, which are split at spaces.
    pub fn command(arguments: impl Display) -> Self {
        let launch = Self {
            directory: TempDir::new().unwrap(),
            program: BINARY.into(),
            arguments: Vec::new(),
            environment: Vec::new(),
            prelude: None,
            stdin: Stdio::null(),
            reads_stdout: true,
        };
        launch.arguments(arguments)
    }

    /// `cirque run`, with this as its `cirque.yaml`.
    pub fn run(config: impl Display) -> Self {
        Self::command("run -c cirque.yaml").file("cirque.yaml", config.to_string())
    }

    /// `cirque run` with a file of `conf/`, on a free port and with these in place of its backends.
    pub fn sample(name: &str, backends: &[(&str, impl Display)]) -> Self {
        let path = format!("{}/conf/{name}", env!("CARGO_MANIFEST_DIR"));
        let mut text = fs::read_to_string(path).unwrap();
        text = text.replace(":8080\n", ":0\n").replace(":8443\n", ":0\n");
        for (written, actual) in backends {
            assert!(text.contains(written), "{name} has no {written}");
            text = text.replace(written, &actual.to_string());
        }
        Self::run(text)
    }

    pub fn arguments(mut self, more: impl Display) -> Self {
        let more = more.to_string();
        self.arguments.extend(more.split(' ').map(String::from));
        self
    }

    pub fn file(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        let path = self.directory.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
        self
    }

    /// Runs another build of the binary, or a server that is not ours.
    pub fn program(mut self, program: &Path) -> Self {
        self.program = program.into();
        self
    }

    pub fn stdin(mut self, from: impl Into<OwnedFd>) -> Self {
        self.stdin = from.into().into();
        self
    }

    /// Runs a copy of the binary, named `cirque`, that any user may run and a scenario may replace.
    pub fn installed(mut self) -> Self {
        let copy = self.directory.path().join("cirque");
        install(&self.program, &copy);
        self.program = copy;
        self
    }

    pub fn env(mut self, name: &str, value: impl Display) -> Self {
        self.environment.push((name.into(), value.to_string()));
        self
    }

    /// Runs this shell command in the process first.
    pub fn after(mut self, command: impl Display) -> Self {
        self.prelude = Some(command.to_string());
        self
    }

    pub fn descriptor_limit(self, limit: u32) -> Self {
        self.after(format!("ulimit -n {limit}"))
    }

    /// For [`Process::set_disk_full`].
    pub fn on_a_disk_that_can_fill(mut self) -> Self {
        self.prelude = Some("trap '' XFSZ".into());
        self
    }

    /// Runs it under `strace` with these options. The calls are written to the file `trace`.
    pub fn traced(mut self, options: &str) -> Self {
        // It is `strace` that is killed in the end, and the binary must not outlive it.
        let tracer = format!("strace -f -o trace {options} setpriv --pdeathsig KILL");
        self.prelude = Some(format!("set -- {tracer} \"$@\""));
        self
    }

    /// Makes standard output a pipe that nobody reads.
    pub fn stdout_unread(mut self) -> Self {
        self.reads_stdout = false;
        self
    }

    pub fn spawn(self) -> Process {
        let mut command = Command::new(&self.program);
        if let Some(prelude) = self.prelude {
            command = Command::new("sh");
            command.args(["-c", &format!("{prelude} && exec \"$@\"")]);
            command.arg("sh").arg(&self.program);
        }
        command.args(self.arguments).current_dir(&self.directory);
        // No scenario relies on the system's authorities, and parsing them is most of a start's cost.
        command.env("SSL_CERT_FILE", "/dev/null");
        command.env_remove("RUST_LOG").envs(self.environment);
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.stdin(self.stdin).spawn().unwrap();
        let stdout = child.stdout.take_if(|_| self.reads_stdout);
        Process {
            stdout: stdout.map(Output::capture).unwrap_or_default(),
            stderr: Output::capture(child.stderr.take().unwrap()),
            child: Mutex::new(child),
            program: self.program,
            directory: self.directory,
        }
    }
}

/// Killed when dropped, and then its output is shown if the test has failed.
pub struct Process {
    pub stdout: Output,
    pub stderr: Output,
    child: Mutex<Child>,
    program: PathBuf,
    directory: TempDir,
}

impl Process {
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn pid(&self) -> u32 {
        self.child.lock().id()
    }

    pub fn signal(&self, signal: Signal) {
        // Once it has been reaped, its pid may be another's.
        assert!(self.is_running(), "the process has exited");
        kill(Pid::from_raw(self.pid().cast_signed()), signal).unwrap();
    }

    /// While it is, no file can be written beyond its first 30,000 bytes.
    pub fn set_disk_full(&self, full: bool) {
        self.limit_file_size(if full { "30000" } else { "unlimited" });
    }

    pub fn limit_file_size(&self, bytes: &str) {
        let limit = &format!("--fsize={bytes}:");
        let arguments = ["--pid", &self.pid().to_string(), limit];
        assert!(
            Command::new("prlimit")
                .args(arguments)
                .status()
                .unwrap()
                .success()
        );
    }

    pub fn is_running(&self) -> bool {
        self.child.lock().try_wait().unwrap().is_none()
    }

    pub fn descriptors(&self) -> usize {
        let listing = fs::read_dir(format!("/proc/{}/fd", self.pid()));
        listing.unwrap().count()
    }

    /// Waits for it to end, and for all that it wrote.
    pub async fn exit(&self) -> ExitStatus {
        eventually(async || !self.is_running()).await;
        eventually(async || self.stdout.has_ended() && self.stderr.has_ended()).await;
        self.child.lock().wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let child = self.child.get_mut();
        let _ = child.kill().and_then(|()| child.wait());
        if thread::panicking() {
            for (name, output) in [("stdout", &self.stdout), ("stderr", &self.stderr)] {
                let lines = output.lines();
                eprintln!("---- the end of the {name} of {}", self.program.display());
                for line in &lines[lines.len().saturating_sub(LINES_SHOWN)..] {
                    eprintln!("{line:.300}");
                }
            }
        }
    }
}

#[derive(Default)]
pub struct Output(Arc<Mutex<Vec<String>>>);

impl Output {
    fn capture(pipe: impl Read + Send + 'static) -> Self {
        let output = Self::default();
        let lines = Arc::clone(&output.0);
        thread::spawn(move || {
            for line in BufReader::new(pipe).split(b'\n').map_while(Result::ok) {
                lines.lock().push(String::from_utf8_lossy(&line).into());
            }
        });
        output
    }

    fn has_ended(&self) -> bool {
        Arc::strong_count(&self.0) == 1
    }

    pub fn lines(&self) -> Vec<String> {
        self.0.lock().clone()
    }

    /// The lines so far that hold `text`.
    pub fn matching(&self, text: &str) -> Vec<String> {
        let lines = self.0.lock();
        lines.iter().filter(|l| l.contains(text)).cloned().collect()
    }

    /// Waits for the first line that holds `text`.
    #[track_caller]
    pub fn line(&self, text: &str) -> impl Future<Output = String> {
        let settled = eventually(async || self.has_ended() || !self.matching(text).is_empty());
        async move {
            settled.await;
            let line = self.matching(text).into_iter().next();
            line.unwrap_or_else(|| panic!("the output ended without {text:?}"))
        }
    }
}
