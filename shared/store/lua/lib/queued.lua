-- Removes the copies that `note_queued.lua` keeps.
--
-- Includes: prelude
-- Keys: queued

local function remove_queued(digests)
  local queued, freed = prefix .. 'queued', 0
  if #digests == 0 or call('EXISTS', queued) == 0 then
    return
  end
  for _, digest in ipairs(digests) do
    freed = freed + call('HSTRLEN', queued, digest)
  end
  if freed > 0 then
    call('HDEL', queued, unpack(digests))
    if call('HINCRBY', queued, 'bytes', int(-freed)) <= 0 then
      call('DEL', queued)
    end
  end
end
