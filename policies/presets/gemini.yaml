# Gemini CLI, with a key or a Google login.
presets: [workspace]

egress:
  models:
    - POST https://generativelanguage.googleapis.com/v1beta/models/*
    - POST https://cloudcode-pa.googleapis.com/v1internal:generateContent
    - POST https://cloudcode-pa.googleapis.com/v1internal:streamGenerateContent
  allow:
    # A Google login.
    - POST https://cloudcode-pa.googleapis.com/v1internal:countTokens
    - POST https://cloudcode-pa.googleapis.com/v1internal:fetchAdminControls
    - POST https://cloudcode-pa.googleapis.com/v1internal:listExperiments
    - POST https://cloudcode-pa.googleapis.com/v1internal:loadCodeAssist
    - POST https://cloudcode-pa.googleapis.com/v1internal:onboardUser
    - POST https://cloudcode-pa.googleapis.com/v1internal:retrieveUserQuota
    - GET https://cloudcode-pa.googleapis.com/v1internal/operations/*
    - POST https://oauth2.googleapis.com/token
    - POST https://oauth2.googleapis.com/tokeninfo
    - GET https://www.googleapis.com/oauth2/v2/userinfo
  quiet:
    - cloudcode-pa.googleapis.com/v1internal:recordCodeAssistMetrics
    - play.googleapis.com/log
    # Its look for a newer release, at whichever registry.
    - GET *.org/@google%2Fgemini-cli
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
