to: api.together.xyz
path: /v1/chat/completions
reply: {usage: {prompt_tokens: 10, completion_tokens: 100}}
---
a cap of the gate's leaves room for the prompt:
  rule: {prices: {m: {input: 1, output: 1, max_input_tokens: 131072, max_output_tokens: 131072}}}
  body: {model: m, messages: [{role: user, content: hi}]}
  sent: {max_tokens: 130976}
