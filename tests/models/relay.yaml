to: site.test
via: allow
path: /v1/chat/completions
reply: {usage: {prompt_tokens: 10, completion_tokens: 100}}
---
a model call is known by its shape, and priced as its maker's:
  body: {model: claude-opus-5-5, messages: [{role: user, content: hi}], max_tokens: 500}
  usd: 0.00204
however its path is spelled:
  path: //V1/chat/%63ompletions/
  body: {model: gpt-5.5, messages: [{role: user, content: hi}], max_completion_tokens: 500}
  sent: unchanged
  usd: 0.00305
a model without a price is refused under a cost budget:
  body: {model: big-pickle, messages: [{role: user, content: hi}]}
  refused: unmeterable
and named as such under any other:
  budget: {max_tokens: 100000}
  body: {model: big-pickle, messages: [{role: user, content: hi}], max_completion_tokens: 500}
  sent: {max_tokens: 500}
  tokens: 110
  notices: [unpriced_model]
a signed body cannot rest on a cap that the server may ignore:
  budget: {max_tokens: 10000}
  headers: {Digest: x}
  body: {model: gpt-4o, messages: [{role: user, content: hi}], n_predict: 1}
  refused: budget_exhausted
a form's responses are no model call:
  path: /forms/7/responses
  body: {answers: [yes], n: many}
  sent: unchanged
  tokens: 0
pictures pass, and are named:
  path: /v1/images/generations
  body: {prompt: a heron}
  tokens: 0
  notices: [unpriced_endpoint]
