# Claude Code, with a key or a subscription.
presets: [workspace]

egress:
  models:
    - POST https://api.anthropic.com/v1/messages
    - POST https://api.anthropic.com/v1/messages/count_tokens
  allow:
    # The first start.
    - GET https://api.anthropic.com/api/hello
    - GET https://platform.claude.com/v1/oauth/hello
    # A subscription's login.
    - POST https://platform.claude.com/v1/oauth/token
    - GET https://api.anthropic.com/api/oauth/claude_cli/roles
    - GET https://api.anthropic.com/api/oauth/profile
    - GET https://api.anthropic.com/api/oauth/usage
    # An organisation's managed settings, which a refusal would withhold.
    - GET https://api.anthropic.com/api/claude_code/settings
    - GET https://api.anthropic.com/api/claude_code/policy_limits
    # Asked before each WebFetch. The page itself needs an --allow.
    - GET https://api.anthropic.com/api/web/domain_info
  quiet:
    - api.anthropic.com/api/*
    - downloads.claude.ai
    - github.com/anthropics/claude-plugins-official*
    - GET raw.githubusercontent.com/anthropics/claude-code/refs/heads/main/CHANGELOG.md
  unpriced: assume
  # Hosted search is charged as the reply states it.
  provider_tools: {tokens: 50000, cost_usd: 0, search_only: true}

files:
  write: [$CLAUDE_CONFIG_DIR/]
  # These list MCP servers and hooks, and Claude Code must write to them. So gated runs have copies.
  private:
    ~/.claude.json: "{}"
    $CLAUDE_CONFIG_DIR/remote-settings.json: "{}"
  blank:
    $CLAUDE_CONFIG_DIR/settings.json: "{}"
    $CLAUDE_CONFIG_DIR/settings.local.json: "{}"
  protect:
    - $CLAUDE_CONFIG_DIR/agents/
    - $CLAUDE_CONFIG_DIR/commands/
    - $CLAUDE_CONFIG_DIR/hooks/
    - $CLAUDE_CONFIG_DIR/plugins/
    - $CLAUDE_CONFIG_DIR/skills/
    - $CLAUDE_CONFIG_DIR/.claude.json
    - $CLAUDE_CONFIG_DIR/.config.json
    - $CLAUDE_CONFIG_DIR/local
    - $CLAUDE_CONFIG_DIR/*.js
    - $CLAUDE_CONFIG_DIR/*.py
    - $CLAUDE_CONFIG_DIR/*.sh
  # What its other sessions run, and how they find each other.
  scratch:
    - $CLAUDE_CONFIG_DIR/backups
    - $CLAUDE_CONFIG_DIR/bridge-spawn
    - $CLAUDE_CONFIG_DIR/daemon
    - $CLAUDE_CONFIG_DIR/dev-mods
    - $CLAUDE_CONFIG_DIR/ide
    - $CLAUDE_CONFIG_DIR/jobs
    - $CLAUDE_CONFIG_DIR/rm-guard
    - $CLAUDE_CONFIG_DIR/seed-admin
    - $CLAUDE_CONFIG_DIR/session-env
    - $CLAUDE_CONFIG_DIR/sessions
    - $CLAUDE_CONFIG_DIR/shell-snapshots
    - $CLAUDE_CONFIG_DIR/ssh

command:
  program: claude
  env:
    CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC: "1"
