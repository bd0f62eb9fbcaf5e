to: api.cerebras.ai
path: /v1/chat/completions
reply: {usage: {prompt_tokens: 10, completion_tokens: 100}}
---
either name of the cap will do:
  body: {model: gpt-oss-120b, messages: [{role: user, content: hi}], max_completion_tokens: 500}
  sent: unchanged
  tokens: 110
