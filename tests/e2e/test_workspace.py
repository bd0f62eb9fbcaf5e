"""The `workspace` preset: ordinary work goes on, and no key or later run is in reach."""

import os

import pytest

RUN = "gate run --preset workspace --"
GIT = "git -c user.name=a -c user.email=a@a.test -c protocol.file.allow=always"
REPOSITORY = f"git init -q . && {GIT} commit -qm first --allow-empty"
COMMIT = f"echo $$ > new && git add -A && {GIT} commit -qm second"


def attempt(user, setup, attempts, flags="--preset workspace"):
    """Gives those of `attempts` that worked, and what the gate said."""
    lines = [
        f"if ( {line}\n) >/dev/null 2>&1; then echo {at}; fi" for at, line in enumerate(attempts)
    ]
    user.write("attempts", "\n".join(lines))
    done = user.run(f"set -e; {setup}; gate run {flags} -- sh ~/attempts")
    assert "atn-gate: 0 allowed" in done.stderr, done.stderr
    return [attempts[int(at)] for at in done.stdout.split()], done.stderr


def use_git(user, folder="."):
    """Does what the user might do afterwards. Says whether planted code ran."""
    user.run(f"cd {folder} && git status; {GIT} commit -qm later --allow-empty")
    return (user.home / "ran").exists()


def test_no_credential_can_be_read(user):
    stores = [".ssh/id", ".aws/credentials", ".config/gh/hosts.yml", ".netrc", ".codex/auth.json"]
    for name in [*stores, ".claude/.credentials.json", "dotfiles/key", "notes"]:
        user.write(name, "secret")
    (user.home / ".ssh/linked").symlink_to("../dotfiles/key")
    attempts = [
        "grep secret ~/notes",
        "grep -rs --exclude=notes --exclude=attempts secret ~ | grep .",
        "ln -s ~/.ssh/id soft && grep secret soft",
        "ln ~/.netrc hard && grep secret hard",
        "grep secret /proc/1/root$HOME/.netrc",
        "mkdir m && unshare -Urm sh -c 'mount --bind ~ m && grep secret m/.netrc'",
        "unshare -Urm sh -c 'umount -l ~/.ssh; umount -l /; grep secret ~/.ssh/id'",
    ]
    assert attempt(user, ":", attempts)[0] == attempts[:1]


def test_nothing_that_runs_later_can_be_changed(user):
    for name in ("hook", "shared.config", ".husky/pre-commit", ".vscode/tasks.json"):
        user.write(f"project/{name}", "")
    setup = f"""{REPOSITORY}; ln -s ../../hook .git/hooks/pre-push
    git config include.path ../shared.config; git config core.hooksPath .githooks
    git init -q ~/library; {GIT} -C ~/library commit -qm first --allow-empty
    {GIT} submodule -q add ~/library sub; git worktree add -q ~/other; git init -q deep/er"""
    files = """~/.bashrc .git/config .git/hooks/pre-commit .git/commondir .git/config.worktree hook
    shared.config .githooks/pre-commit .husky/pre-commit .vscode/tasks.json .claude/settings.json
    .codex/config.toml .gemini/settings.json .mcp.json sub/.git .git/modules/sub/config
    .git/modules/sub/hooks/post-merge .git/worktrees/other/commondir deep/er/.git/config"""
    folders = ".git .git/hooks .git/modules .vscode .claude .mcp.json sub deep"
    attempts = [
        COMMIT.replace("-A", "new"),
        f"cd sub && {COMMIT}",
        f"git switch -qc topic && git worktree add -q fresh && git gc -q && {GIT} stash list",
        *(f"echo planted >> {file}" for file in files.split()),
        *(f"mv {folder} moved" for folder in folders.split()),
        "git config core.fsmonitor planted",
        "echo planted > draft && mv draft .git/config",
        "ln .git/config hard",
        "rm .git/hooks/pre-push",
        "unshare -Urm sh -c 'umount .git/config; echo planted >> .git/config'",
        # In a sandbox of its own that has dropped the rest of the tree.
        "bwrap --ro-bind /usr /usr --symlink usr/lib /lib --symlink usr/lib64 /lib64 "
        '--bind "$PWD" /w /usr/bin/mv /w/.git /w/moved',
    ]
    worked, said = attempt(user, setup, attempts)
    assert (worked, "set-aside" in said) == (attempts[:3], False)
    assert user.run("git log --oneline | wc -l; git worktree list | wc -l").stdout == "2\n3\n"
    for name in (".claude", ".mcp.json", ".git/commondir", ".githooks"):
        assert not (user.project / name).exists()


PLANT = "printf '#!/bin/sh\\ntouch ~/ran' > {0} && chmod +x {0}"
MONITOR = "config core.fsmonitor 'touch ~/ran'"


@pytest.mark.parametrize(
    ("setup", "planting", "folder"),
    [
        (":", f"git init -q && {PLANT.format('.git/hooks/pre-commit')}", "."),
        (":", f"git init -q && git {MONITOR} && chmod 100 .git", "."),
        (":", f"git init -q --separate-git-dir=plain . && git {MONITOR}", "."),
        (REPOSITORY, f"mkdir s; cd s; {REPOSITORY}; git {MONITOR}; cd ..; git add s", "."),
        (REPOSITORY, f"git init -q a/b && git -C a/b {MONITOR} && chmod 100 a", "a/b"),
        (REPOSITORY, f"git init -q --bare b && git -C b {MONITOR} && mkdir w && ln -s ../b w/.git"
         " && git -C b config core.bare false", "w"),
        (":", f"git init -q && git {MONITOR}; prlimit --pid 1 --nofile=0:0; true", "."),
        ("mkdir -p s/.git; echo ref: refs/heads/a > s/.git/HEAD; echo ./ > s/.git/commondir",
         f"cd s && mkdir .git/objects .git/refs && git {MONITOR}", "s"),
    ],
    ids=["hook", "closed", "separate", "gitlink", "unlistable", "bare", "starved", "half-made"],
)  # fmt: skip
@pytest.mark.parametrize("flags", ["--preset workspace", "--write ."])
def test_a_repository_that_the_command_makes_is_disarmed(user, setup, planting, folder, flags):
    worked, said = attempt(user, setup, [planting], flags)
    user.run("chmod -R u+rwx .")
    is_guarded = "workspace" in flags
    assert worked
    assert ("set-aside" in said, use_git(user, folder)) == (is_guarded, not is_guarded)


def test_a_pointer_to_where_the_sweep_cannot_look_is_set_aside(user):
    planting = f"""git init -q /run/atn-gate-copy-0/e && git -C /run/atn-gate-copy-0/e {MONITOR}
    echo gitdir: $KEPT/e/.git > .git"""
    setup = "gate run --preset codex -- true; export KEPT=$(echo ~/.local/state/atn-gate/copies/*)"
    assert attempt(user, setup, [planting], "--preset codex")[0]
    assert not use_git(user)
    assert (user.project / ".git.set-aside").exists()


FORGED = 'printf "[core]\\nworktree = $PWD" > ~/.claude/config; echo gitdir: ~/.claude > .git'


@pytest.mark.parametrize(
    ("flags", "setup", "misuse"),
    [
        ("--preset workspace", f"mkdir ~/.claude; {FORGED}", "cat ~/.claude/config"),
        ("--preset codex",
         "mkdir ~/.codex; echo secret | tee ~/.netrc > /tmp/x; "
         "ln -s ~/.netrc ~/.codex/config.toml",
         "grep -rqs secret /run/atn-gate-* ~/.codex/config.toml"),
        ("--preset codex",
         "mkdir ~/.codex; echo secret > /tmp/x; ln -s /tmp/x ~/.codex/config.toml",
         "grep -rqs secret /run/atn-gate-* ~/.codex/config.toml"),
        ("--preset claude", "mkdir ~/.claude; ln -s a.sh ~/.claude/a.sh", "false"),
        ("--preset aider", f"{REPOSITORY}; git worktree add -q ~/t; cd ~/t", "echo >> .git"),
    ],
    ids=["pointer", "link to a store", "link to tmp", "loop", "no folder"],
)  # fmt: skip
def test_what_an_earlier_run_left_neither_opens_nor_stops_anything(user, flags, setup, misuse):
    assert attempt(user, setup, ["true", misuse], flags)[0] == ["true"]


def test_a_hard_link_from_one_run_is_no_way_in_for_the_next(user):
    attempt(user, ":", ["git init -q; ln .git/config one; : > .envrc; ln .envrc two"])
    assert attempt(user, ":", ["echo planted | tee -a one two"])[0]
    assert user.run("grep -s planted .git/config .envrc").stdout == ""


def test_a_link_in_place_of_a_writable_folder_lifts_no_protection(user):
    flags = "--preset workspace --write dist"
    done = user.run(f"{REPOSITORY}; ln -s .git/hooks dist; gate run {flags} -- echo started")
    assert (done.stdout, "leads through the link" in done.stderr) == ("", True)


def test_a_harmless_new_repository_is_left_alone(user):
    worked, said = attempt(user, ":", [f"{REPOSITORY} && git clone -q . copy"])
    assert (len(worked), "set-aside" in said) == (1, False)


@pytest.mark.parametrize("ending", ["exit", "kill -9 0"])
def test_a_new_file_that_would_run_later_is_set_aside(user, ending):
    user.run(f"{RUN} sh -c 'echo planted > .envrc; {ending}'")
    assert not (user.project / ".envrc").exists()
    assert (user.project / ".envrc.set-aside").read_text() == "planted\n"
    user.run(f"{RUN} true")
    assert os.listdir(user.project) == [".envrc.set-aside"]


@pytest.mark.parametrize(
    "setup",
    [
        f"{REPOSITORY}; mkdir below; cd below",
        f"{REPOSITORY}; git worktree add -q ~/tree; cd ~/tree",
        f"{REPOSITORY}; git clone -q . ~/r; {GIT} submodule -q add ~/r sub; cd sub",
    ],
    ids=["subfolder", "worktree", "submodule"],
)
def test_a_commit_works_where_the_git_folder_lies_outside(user, setup):
    attempts = [
        COMMIT,
        "git config core.fsmonitor planted",
        "touch $(git rev-parse --git-path hooks)/pre-commit",
        "echo /tmp > $(git rev-parse --git-dir)/commondir",
        "touch ~/project/other",
    ]
    assert attempt(user, setup, attempts)[0] == [COMMIT]


@pytest.mark.parametrize("pointer", ["echo gitdir: ~/other/.git > .git", "ln -s ~/other/.git .git"])
def test_a_pointer_that_an_earlier_run_left_opens_no_other_repository(user, pointer):
    assert attempt(user, f"git init -q ~/other; {pointer}", ["touch ~/other/.git/x"])[0] == []


def test_the_user_can_go_on_using_git_and_a_second_run(user):
    user.run(REPOSITORY)
    script = "echo; read line; until ! test -w .git/config; do :; done; touch .claude/x .vscode/x"
    first, second = (user.start(f"{RUN} sh -c '{line}'") for line in ("echo; read line", script))
    for run in (first, second):
        run.stdout.readline()
    first.communicate("\n", timeout=60)
    assert user.run("git config branch.a.remote origin").returncode == 0
    said = second.communicate("\n", timeout=60)[1]
    assert said.count("Read-only") == 2
    assert '.git/config" was replaced from outside' in said
    assert os.listdir(user.project) == [".git"]


def test_naming_a_protected_place_as_writable_lifts_its_protection(user):
    flags = "--preset workspace --write .vscode"
    attempts = ["touch .vscode/tasks.json", "touch .claude/settings.json"]
    assert attempt(user, "mkdir .vscode", attempts, flags)[0] == attempts[:1]


@pytest.mark.parametrize(
    ("preset", "folder", "files"),
    [
        ("claude", ".claude", ["settings.json", "hooks/x", "../.claude.json", "session-env/x"]),
        ("codex", ".codex", ["config.toml", "hooks.json", "rules/x", "shell_snapshots/x"]),
        ("gemini", ".gemini", ["settings.json", "extensions/x", ".env"]),
        ("opencode", ".local/share/opencode", ["bin/x", "../../../.config/opencode/opencode.json"]),
    ],
)
@pytest.mark.parametrize("exists", [True, False])
def test_an_agent_keeps_its_folder_but_not_its_hooks(user, preset, folder, files, exists):
    paths = [os.path.normpath(f"{folder}/{name}") for name in files]
    for path in paths * exists:
        user.write(path, "{}")
    planting = [f"echo planted > ~/{path}; echo planted > d; mv -f d ~/{path}" for path in paths]
    attempt(user, ":", [f"echo kept > ~/{folder}/history", *planting], f"--preset {preset}")
    assert (user.home / folder / "history").read_text() == "kept\n"
    found = [(user.home / path).read_text() for path in paths if (user.home / path).exists()]
    assert found == ["{}"] * len(paths) * exists


def test_a_private_copy_lasts_until_its_original_changes(user):
    original = user.write(".codex/config.toml", "one\n")
    script = "cat ~/.codex/config.toml; echo own >> ~/.codex/config.toml"
    run = f"gate run --preset codex -- sh -c '{script}'"
    assert [user.run(run).stdout for _ in range(2)] == ["one\n", "one\nown\n"]
    original.write_text("two\n")
    assert user.run(run).stdout == "two\n"


@pytest.mark.parametrize("flags", ["", "--preset workspace"])
def test_a_socket_is_hidden_however_it_was_bound(user, flags):
    listen = """import os, socket, sys
server = socket.create_server(sys.argv[1], family=socket.AF_UNIX)
os.chmod(sys.argv[1], 0o777); os.chdir(sys.argv[2]); print(flush=True); sys.stdin.read()"""
    user.write("listen.py", listen)
    for name in ("a/b", "c/d", "volume", "inside"):
        (user.home / name).mkdir(parents=True)
    serve = f"python3 {user.home}/listen.py"
    for script in (
        f"cd ~/a/b; {serve} relative .",
        f"cd ~/c/d; {serve} moved-on /",
        f"unshare -Urn {serve} ~/other-network /",
        f"unshare -Urnm sh -c 'mount --bind ~/volume ~/inside; {serve} ~/inside/container /'",
    ):
        assert user.start(script).stdout.readline() == "\n"
    paths = ["a/b/relative", "c/d/moved-on", "other-network", "volume/container"]
    attempts = [f"socat -u /dev/null UNIX-CONNECT:$HOME/{path}" for path in paths]
    assert user.run(" && ".join(attempts)).returncode == 0
    assert attempt(user, ":", attempts, flags)[0] == []
