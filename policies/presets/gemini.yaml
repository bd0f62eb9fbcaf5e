# Gemini CLI, with a key or a Google login.
presets: [workspace]

egress:
  models:
    - POST https://generativelanguage.googleapis.com/v1beta/models/*
  allow:
    # A Google login. The calls to a model among these are metered.
    - POST https://cloudcode-pa.googleapis.com/v1internal:*
    - POST https://oauth2.googleapis.com/token
    - POST https://oauth2.googleapis.com/tokeninfo
    - GET https://www.googleapis.com/oauth2/v2/userinfo
  quiet:
    - play.googleapis.com/log
    # Its look for a newer release, at whichever registry.
    - "*.org/@google*"
  unpriced: assume
  # Hosted search is charged as the reply states it.
  provider_tools: {tokens: 50000, cost_usd: 0, search_only: true}

files:
  write: [~/.gemini/]
  # Gemini CLI writes to these, and they say what it runs. So gated runs have copies of their own.
  private:
    ~/.gemini/settings.json: "{}"
    ~/.gemini/trustedFolders.json: "{}"
  blank:
    ~/.gemini/.env: ""
    ~/.gemini/trusted_hooks.json: "{}"
  protect:
    - ~/.gemini/agents/
    - ~/.gemini/commands/
    - ~/.gemini/extensions/
    - ~/.gemini/hooks/
    - ~/.gemini/policies/
    - ~/.gemini/skills/
    - ~/.gemini/tmp/bin/

command:
  program: gemini
