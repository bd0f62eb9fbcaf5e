to: dashscope-intl.aliyuncs.com
via: allow
path: /compatible-mode/v1/chat/completions
reply: {usage: {prompt_tokens: 10, completion_tokens: 100}}
---
the price goes up with the size of the input, step by step:
  body: {model: qwen3-coder-plus, messages: [{role: user, content: hi}], max_tokens: 500}
  reply: {usage: {prompt_tokens: 100000, completion_tokens: 0}}
  usd: 0.18
