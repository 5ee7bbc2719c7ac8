-- For wrk: posts each line of a file in turn, and ends with its figures as JSON.
local requests, position, threads = {}, 0, {}
failed = 0

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  local headers = { ["Content-Type"] = "application/json", ["Authorization"] = "Bearer " .. args[2] }
  for body in io.lines(args[1]) do
    table.insert(requests, wrk.format("POST", nil, headers, body))
  end
end

function request()
  position = position % #requests + 1
  return requests[position]
end

function response(status, headers, body)
  if status ~= 200 or body:find('"errors"', 1, true) then
    failed = failed + 1
  end
end

function done(summary, latency)
  local errors = summary.errors
  local lost = errors.connect + errors.read + errors.write + errors.timeout
  print(string.format("[%d, %f, %f, %d]", summary.requests, summary.requests / summary.duration * 1e6,
    latency:percentile(99) / 1000, threads[1]:get("failed") + lost))
end
