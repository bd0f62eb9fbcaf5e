to: openrouter.ai
path: /api/v1/chat/completions
reply: {usage: {prompt_tokens: 10, completion_tokens: 100}}
---
its models have prices:
  body: {model: anthropic/claude-sonnet-5-5, messages: [{role: user, content: hi}], max_tokens: 500}
  usd: 0.00102
the cost that the reply states counts:
  rule: {prices: {"*": {input: 1, output: 5}}}
  body: {model: openrouter/auto, messages: [{role: user, content: hi}], max_tokens: 500}
  reply: {usage: {prompt_tokens: 10, completion_tokens: 100, cost: 0.2001}}
  usd: 0.2001
the dearest of its fallback models is reserved for:
  body: {model: anthropic/claude-sonnet-5-5, models: [anthropic/claude-opus-5-5], messages: [{role: user, content: hi}], max_tokens: 10000}
  reserves: [0.2, 0.21]
  usd: 0.00102
