# aider, with the providers whose keys are set. For keys in a .env, add --env-file .env.
presets: [workspace]

egress:
  allow:
    # Its list of models.
    - GET https://raw.githubusercontent.com/BerriAI/litellm/main/model_prices_and_context_window.json
  unpriced: assume
  # Hosted search is charged as the reply states it.
  provider_tools: {tokens: 50000, cost_usd: 0, search_only: true}

files:
  write: [~/.aider/]
  # It stops unless it can write a missing name and address for commits here.
  private:
    .git/config:

command:
  program: aider
  env:
    AIDER_ANALYTICS: "false"
    AIDER_CHECK_UPDATE: "false"
    AIDER_SHOW_RELEASE_NOTES: "false"
