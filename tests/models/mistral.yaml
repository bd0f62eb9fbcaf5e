to: api.mistral.ai
path: /v1/chat/completions
reply: {usage: {prompt_tokens: 10, completion_tokens: 100}}
---
a stream is not asked for its usage:
  body: {model: mistral-small-latest, messages: [{role: user, content: hi}], stream: true, max_tokens: 500}
  events: [{choices: [{delta: {content: ok}, finish_reason: stop}], usage: {prompt_tokens: 10, completion_tokens: 100}}]
  sent: unchanged
  tokens: 110
a stream that is broken off costs its reservation, since the model goes on:
  body: {model: codestral-latest, messages: [{role: user, content: hi}], stream: true, max_tokens: 8000}
  events: [{choices: [{delta: {content: ok}}]}]
  tokens: 8104
auto asks for priority:
  rule: {prices: {m: {input: 0, output: 1000}}}
  body: {model: m, messages: [{role: user, content: hi}], max_tokens: 100, service_tier: auto}
  reserves: [0.15, 0.3]
a conversation runs a model here, and is not free:
  path: /v1/conversations
  body: {model: mistral-large-latest, inputs: hi}
  refused: unmeterable
