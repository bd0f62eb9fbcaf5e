# Codex, with a key or a ChatGPT login.
presets: [workspace]

egress:
  models:
    - POST https://api.openai.com/v1/responses
    - POST https://api.openai.com/v1/responses/compact
    - POST https://chatgpt.com/backend-api/codex/responses
    - POST https://chatgpt.com/backend-api/codex/responses/compact
    # Its WebSocket then gets the 426 on which it turns to HTTP.
    - GET https://api.openai.com/v1/responses
    - GET https://chatgpt.com/backend-api/codex/responses
  allow:
    # Hosted search, where it is a call of its own.
    - {to: "POST https://api.openai.com/v1/alpha/search", cost_usd: 0.01}
    - {to: "POST https://chatgpt.com/backend-api/codex/alpha/search", cost_usd: 0.01}
    # A ChatGPT login.
    - POST https://auth.openai.com/oauth/token
    - POST https://auth.openai.com/api/accounts/deviceauth/*
    - GET https://chatgpt.com/backend-api/codex/models
    - GET https://chatgpt.com/backend-api/wham/accounts/check
    - GET https://chatgpt.com/backend-api/wham/usage
  quiet:
    - GET api.openai.com/v1/responses
    - chatgpt.com/backend-api/*
    - ab.chatgpt.com
    - GET api.github.com/repos/openai/codex/releases/latest
    - GET api.github.com/repos/openai/plugins*
    - github.com/openai/plugins.git/*
    - GET raw.githubusercontent.com/openai/codex/main/announcement_tip.toml
  unpriced: assume
  # Hosted search is charged as the reply states it.
  provider_tools: {tokens: 50000, cost_usd: 0, search_only: true}

files:
  write: [$CODEX_HOME/]
  # It lists hooks and MCP servers, and Codex must write to it. So gated runs have a copy of their own.
  private:
    $CODEX_HOME/config.toml: ""
  blank:
    $CODEX_HOME/.env: ""
    $CODEX_HOME/hooks.json: "{}"
  protect:
    - $CODEX_HOME/agents/
    - $CODEX_HOME/hooks/
    - $CODEX_HOME/packages/
    - $CODEX_HOME/plugins/
    - $CODEX_HOME/rules/
    - $CODEX_HOME/skills/
    - $CODEX_HOME/*.config.toml
  # What its other sessions run, and where its daemon listens.
  scratch:
    - $CODEX_HOME/.tmp
    - $CODEX_HOME/app-server-control
    - $CODEX_HOME/app-server-daemon
    - $CODEX_HOME/shell_snapshots
    - $CODEX_HOME/tmp
    # While you have no skills, it can install its own.
    - $CODEX_HOME/skills

command:
  program: codex
  # A shared daemon would run its turns outside the gate, or spend this run's budget for others.
  # With a key, it would also send that to chatgpt.com for a list of models.
  arguments: [--no-daemon, -c, features.api_key_model_discovery=false]
  arguments_from:
    OPENAI_BASE_URL: [-c, "openai_base_url={}"]
  aliases:
    CODEX_API_KEY: {of: OPENAI_API_KEY, unless: $CODEX_HOME/auth.json}
