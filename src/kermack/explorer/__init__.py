"""The explorer in the browser. It holds no science.

The page (`static/`) keeps all state, and sends it whole with each request as a `View`. The
`server` checks the request (`guard`) and passes it to a worker process (`crew`), which runs one of
the tasks that `worker` lists and answers in lines of JSON: progress, then a result or an error.
"""
