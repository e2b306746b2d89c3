//! Completions, and output that nobody takes.

use std::fs::File;

use crate::harness::*;

#[tokio::test]
async fn bash_completes_commands_flags_and_values() {
    let script = Command::new("completions")
        .with(["bash"])
        .run()
        .await
        .text();

    for (typed, offered) in [
        ("ex", "explain"),
        ("status --ti", "--timeout"),
        ("rel", "reload"),
        ("reload --p", "--pid"),
        ("completions z", "zsh"),
    ] {
        let ask = format!(
            "COMP_WORDS=(cirque {typed}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))\n\
             _cirque cirque ${{COMP_WORDS[-1]}} ${{COMP_WORDS[-2]}}; echo ${{COMPREPLY[*]}}"
        );
        let offers = run_tool("bash --norc", &format!("{script}\n{ask}")).await;
        assert_eq!(offers.trim(), offered);
    }
}

#[tokio::test]
async fn every_shell_gets_a_script_with_the_commands() {
    for shell in ["zsh", "fish", "elvish", "powershell"] {
        let script = Command::new("completions").with([shell]).run().await.text();
        assert!(script.contains("explain") && script.contains("pid-file"));
    }
    assert_eq!(
        Command::new("completions").with(["csh"]).run().await.code,
        2
    );
}

#[tokio::test]
async fn a_closed_pipe_is_no_error_and_a_full_disk_is() {
    let origin = Origin::start("a");
    let cirque = Cirque::start(Config::of(Lane::Express, [&origin])).await;
    let (file, admin) = (
        cirque.path("cirque.yaml"),
        cirque.admin().address.to_string(),
    );
    let commands = || {
        let explain = || Command::new("explain").config(&file).with(["/"]);
        let status = || Command::new("status").with(["--admin", &admin, "--timeout", "1m"]);
        [
            Command::new("schema"),
            Command::new("completions").with(["bash"]),
            Command::new("check").config(&file),
            explain(),
            explain().with(["--json"]),
            status(),
            status().with(["--json"]),
        ]
    };

    for command in commands() {
        let (_, unread) = std::io::pipe().unwrap();
        let ran = command.stdout(unread).run().await;
        assert_eq!((ran.code, &*ran.stderr), (0, ""));
    }
    for command in commands() {
        let full = File::options().write(true).open("/dev/full").unwrap();
        command
            .stdout(full)
            .run()
            .await
            .assert_failed("cannot write the output");
    }
}
