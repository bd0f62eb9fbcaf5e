# opencode, with the providers whose keys are set or that it has stored.
presets: [workspace]

egress:
  # With no `models` here, each provider whose key is set is one. These calls are metered too.
  allow:
    - POST https://api.anthropic.com/v1/messages
    - POST https://api.openai.com/v1/responses
    - POST https://chatgpt.com/backend-api/codex/responses
    # Its own service, which it uses when it has no key.
    - to: POST https://opencode.ai/inference/*
      prices: {big-pickle: {input: 0, output: 0}}
    # A ChatGPT login.
    - POST https://auth.openai.com/oauth/token
    # Its web search.
    - {to: "POST https://mcp.exa.ai/mcp", api: mcp, tools: [web_search_exa]}
    # Its list of models.
    - GET https://models.opencode.ai/api.json
  quiet:
    # Its plugin library, at whichever registry.
    - GET *.org/@opencode-ai%2Fplugin
  unpriced: assume
  # Hosted search is charged as the reply states it.
  provider_tools: {tokens: 50000, cost_usd: 0, search_only: true}

files:
  folders:
    XDG_CACHE_HOME: ~/.cache
    XDG_STATE_HOME: ~/.local/state
  write: [$XDG_DATA_HOME/opencode/, $XDG_STATE_HOME/opencode/]
  # It keeps its settings and its programs here, and fails if these are missing.
  protect:
    - $XDG_CACHE_HOME/opencode/bin/
    - $XDG_CONFIG_HOME/opencode/
    - $XDG_DATA_HOME/opencode/bin/
  blank:
    $XDG_CONFIG_HOME/opencode/.gitignore: ".gitignore"
    .opencode/.gitignore: ".gitignore"

command:
  program: opencode
  env:
    OPENCODE_DISABLE_AUTOUPDATE: "1"
    OPENCODE_DISABLE_LSP_DOWNLOAD: "1"
