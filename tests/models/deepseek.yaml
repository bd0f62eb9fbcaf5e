to: api.deepseek.com
path: /chat/completions
reply: {usage: {prompt_tokens: 10, completion_tokens: 100}}
---
the cap is also written under the name that it reads:
  body: {model: deepseek-v4-pro, messages: [{role: user, content: hi}], max_completion_tokens: 500}
  sent: {max_tokens: 500, max_completion_tokens: 500}
