# Files only: write in the working folder, read no credentials, leave no code behind.
#
# Relative paths start at the working folder. To lift one entry, name that path with --write.
files:
  folders:
    XDG_CONFIG_HOME: ~/.config
    XDG_DATA_HOME: ~/.local/share
    CLAUDE_CONFIG_DIR: ~/.claude
    CODEX_HOME: ~/.codex

  # All else is read-only, and /tmp is the command's own.
  write: [.]

  hide:
    # Logins and signing keys.
    - ~/.ssh
    - ~/.gnupg
    - ~/.netrc
    - ~/.git-credentials
    - $XDG_CONFIG_HOME/git/credentials
    - $XDG_CONFIG_HOME/gh
    - $XDG_CONFIG_HOME/glab-cli
    # Clouds, clusters and databases.
    - ~/.aws
    - ~/.azure
    - ~/.docker
    - ~/.kube
    - ~/.oci
    - ~/.pgpass
    - ~/.my.cnf
    - ~/.terraform.d/credentials.tfrc.json
    - ~/.vault-token
    - $XDG_CONFIG_HOME/containers/auth.json
    - $XDG_CONFIG_HOME/doctl
    - $XDG_CONFIG_HOME/gcloud
    - $XDG_CONFIG_HOME/rclone
    - $XDG_CONFIG_HOME/sops
    # Publishing packages.
    - ~/.cache/huggingface/token
    - ~/.cargo/credentials
    - ~/.cargo/credentials.toml
    - ~/.gem/credentials
    - ~/.npmrc
    - ~/.pypirc
    # Password stores and browsers.
    - ~/.mozilla
    - ~/.password-store
    - ~/.thunderbird
    - $XDG_CONFIG_HOME/BraveSoftware
    - $XDG_CONFIG_HOME/chromium
    - $XDG_CONFIG_HOME/google-chrome
    - $XDG_CONFIG_HOME/microsoft-edge
    - $XDG_CONFIG_HOME/op
    - $XDG_DATA_HOME/keyrings
    - $XDG_DATA_HOME/kwalletd
    # Agents' logins. An agent's own preset makes its folder writable, which shows it again.
    - $CLAUDE_CONFIG_DIR
    - $CODEX_HOME
    - ~/.aider
    - ~/.claude.json
    - ~/.copilot
    - ~/.gemini
    - ~/.qwen
    - $XDG_CONFIG_HOME/github-copilot
    - $XDG_DATA_HOME/opencode

  # Hooks and configuration, also of submodules, worktrees and repositories below. A commit works.
  protect_git: true

  # An entry that ends in / and is missing is an empty folder while the command runs, so that
  # nothing can be made under that name. Any other is set aside at the end, if it has appeared.
  protect:
    # Agents' hooks, plugins and MCP servers.
    - .claude/
    - .codex/
    - .cursor/
    - .gemini/
    - .opencode/
    - .mcp.json/
    - .aider.conf.yml
    - .qwen
    - opencode.json
    - opencode.jsonc
    # Editors' tasks.
    - .idea/
    - .vscode/
    - .devcontainer
    - .zed
    # What a git hook or a shell runs.
    - .envrc
    - .husky
    - .pre-commit-config.yaml
    - lefthook.yml
    # These matter if the working folder is your home, or holds what they link to.
    - ~/.bash_login
    - ~/.bash_profile
    - ~/.bashrc
    - ~/.gitconfig
    - ~/.profile
    - ~/.zprofile
    - ~/.zshenv
    - ~/.zshrc

command:
  # These tools fail if their cache is read-only.
  env:
    GOCACHE: /tmp/cache/go
    npm_config_cache: /tmp/cache/npm
    UV_CACHE_DIR: /tmp/cache/uv
