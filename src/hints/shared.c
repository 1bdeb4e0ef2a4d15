#include "hints/shared.h"

#include <inttypes.h>
#include <string.h>

/*
 * A key that has the wrong type or contents, or that would last too long, counts as missing.
 *
 * A host's key holds "alive", "probe SERVER" or "dead SERVER". The server that found it dead waits
 * two seconds longer than the others, so that one with a broken network does not make every probe.
 *
 * A pace's key is a hash from "PERIOD:END" to the messages that count toward that period's limit
 * until that time. END is rounded up to a hundredth of the period, which bounds the hash's size.
 *
 * The key of a pace's connections is a hash from a server to "HELD WANTED SINCE END". The servers
 * stand in line by SINCE. The limit is dealt out to them one at a time, as far as they want it, and
 * what is left stays with those that hold it idle. A server gets its deal only as others let go,
 * and after those ahead of it.
 */
static const char script[] =
    "local key, verb, server, lease = KEYS[1], ARGV[1], ARGV[2], tonumber(ARGV[3])\n"
    "local function number(n) return tonumber(ARGV[3 + n]) end\n"
    "local OURS, THEIRS, ALIVE, DEAD, HANDICAP, ALIVE_FOR = 0, 1, 2, 3, 2000, 30000\n"
    "local function set(value, ms) redis.call('SET', key, value, 'PX', ms) end\n"
    "local function host()\n"
    "  local value, left = redis.pcall('GET', key), redis.call('PTTL', key)\n"
    "  if type(value) ~= 'string' or left <= 0 then return OURS end\n"
    "  local state, owner = value:match('^(%l+) ?(%x*)$')\n"
    "  if state == 'alive' and left <= ALIVE_FOR then return ALIVE end\n"
    "  if state == 'probe' and left <= lease and owner ~= server then return THEIRS end\n"
    "  if state ~= 'dead' or left > number(1) + HANDICAP then return OURS end\n"
    "  if owner ~= server then left = left - HANDICAP end\n"
    "  if left > 0 then return DEAD, left end\n"
    "  return OURS\n"
    "end\n"
    "local verbs = {peek = host}\n"
    "function verbs.ping() set(server, lease) end\n"
    "function verbs.claim()\n"
    "  local state, left = host()\n"
    "  if state == OURS then set('probe ' .. server, lease) end\n"
    "  return state, left\n"
    "end\n"
    "function verbs.release()\n"
    "  if redis.pcall('GET', key) == 'probe ' .. server then redis.call('DEL', key) end\n"
    "end\n"
    "function verbs.alive() set('alive', ALIVE_FOR) end\n"
    "function verbs.dead() set('dead ' .. server, number(2) + HANDICAP) end\n"
    "local function room_in(batches, limit)\n"
    "  for _, batch in ipairs(batches) do\n"
    "    limit = limit - batch.count\n"
    "    if limit <= 0 then return batch.left, 0 end\n"
    "  end\n"
    "  return 0, limit\n"
    "end\n"
    "local function limit_wait(batches, limit, period, need)\n"
    "  table.sort(batches, function(a, b) return a.left > b.left end)\n"
    "  local reserve = period >= 3600000 and math.floor(limit / 10) or 0\n"
    "  local low, high = 0, math.min(need - 1, reserve)\n"
    "  local wait, room = room_in(batches, limit - high)\n"
    "  local reopens = room_in(batches, limit - reserve)\n"
    "  while wait > 0 and low + 1 < high do\n"
    "    local left_free = math.floor((low + high) / 2)\n"
    "    local has_room = room_in(batches, limit - left_free)\n"
    "    local is_allowed = reopens - math.floor(left_free * period / reserve)\n"
    "    wait = math.min(wait, math.max(has_room, is_allowed))\n"
    "    if has_room < is_allowed then low = left_free else high = left_free end\n"
    "  end\n"
    "  return wait, math.max(room, 1)\n"
    "end\n"
    "local function clock()\n"
    "  local time = redis.call('TIME')\n"
    "  return time[1] * 1000 + math.floor(time[2] / 1000)\n"
    "end\n"
    "local function hash()\n"
    "  local fields = redis.pcall('HGETALL', key)\n"
    "  if fields.err then redis.call('DEL', key) end\n"
    "  return fields\n"
    "end\n"
    "function verbs.lease()\n"
    "  local now, fields = clock(), hash()\n"
    "  local periods, limits, used = {1000, 60000, 3600000, 86400000}, {}, {}\n"
    "  for unit, period in ipairs(periods) do\n"
    "    if number(unit) > 0 then limits[period], used[period] = number(unit), {} end\n"
    "  end\n"
    "  for i = 1, #fields, 2 do\n"
    "    local period, ends = fields[i]:match('^(%d+):(%d+)$')\n"
    "    local count = tonumber(fields[i + 1]:match('^[1-9]%d*$') or '')\n"
    "    period, ends = tonumber(period or 0), tonumber(ends or 0)\n"
    "    if not count or count > 2^32 or ends <= now or ends > now + period * 1.02 then\n"
    "      redis.call('HDEL', key, fields[i])\n"
    "    elseif used[period] then\n"
    "      table.insert(used[period], {count = count, left = ends - now})\n"
    "    end\n"
    "  end\n"
    "  local granted, wait = number(5), 0\n"
    "  for period, limit in pairs(limits) do\n"
    "    local own_wait, room = limit_wait(used[period], limit, period, number(6))\n"
    "    granted, wait = math.min(granted, room), math.max(wait, own_wait)\n"
    "  end\n"
    "  if wait > 0 then return 0, wait end\n"
    "  for period in pairs(limits) do\n"
    "    local ends = math.ceil(now * 100 / period + 100) * period / 100\n"
    "    redis.call('HINCRBY', key, string.format('%.0f:%.0f', period, ends), granted)\n"
    "    if redis.call('PTTL', key) < ends - now then redis.call('PEXPIRE', key, ends - now) end\n"
    "  end\n"
    "  return granted\n"
    "end\n"
    "function verbs.connections()\n"
    "  local now, fields, limit = clock(), hash(), number(1)\n"
    "  local me = {name = server, held = number(2), wanted = number(3), since = now, share = 0}\n"
    "  local line, free = {me}, limit\n"
    "  for i = 1, #fields, 2 do\n"
    "    local held, wanted, since, ends = fields[i + 1]:match('^(%d+) (%d%d?%d?%d?%d?) (%d+) "
    "(%d+)$')\n"
    "    local it = {name = fields[i], held = tonumber(held or 0), wanted = tonumber(wanted or "
    "0),\n"
    "                since = tonumber(since or 0), share = 0}\n"
    "    ends = tonumber(ends or 0)\n"
    "    if ends <= now or ends > now + lease or it.since > now then\n"
    "      redis.call('HDEL', key, it.name)\n"
    "    elseif it.name ~= server then\n"
    "      line[#line + 1] = it\n"
    "    elseif it.wanted > 0 and number(4) == 0 then\n"
    "      me.since = it.since\n"
    "    end\n"
    "  end\n"
    "  table.sort(line, function(a, b)\n"
    "    return a.since < b.since or a.since == b.since and a.name < b.name\n"
    "  end)\n"
    "  repeat\n"
    "    local before = free\n"
    "    for _, it in ipairs(line) do\n"
    "      if free > 0 and it.share < it.wanted then it.share, free = it.share + 1, free - 1 end\n"
    "    end\n"
    "  until free == before\n"
    "  local unheld, promised, is_ahead = limit, 0, true\n"
    "  for _, it in ipairs(line) do\n"
    "    local idle = math.min(free, math.max(0, it.held - it.share))\n"
    "    it.share, free, unheld = it.share + idle, free - idle, unheld - it.held\n"
    "    is_ahead = is_ahead and it ~= me\n"
    "    if is_ahead then promised = promised + math.max(0, it.share - it.held) end\n"
    "  end\n"
    "  local more = unheld < 0 and unheld or math.max(0, unheld - promised)\n"
    "  local share = math.max(0, math.min(me.share, me.held + more))\n"
    "  if me.held + me.wanted == 0 then\n"
    "    redis.call('HDEL', key, server)\n"
    "  else\n"
    "    redis.call('HSET', key, server, string.format('%.0f %.0f %.0f %.0f',\n"
    "               math.max(me.held, share), math.min(me.wanted, 99999), me.since, now + lease))\n"
    "  end\n"
    "  redis.call('PEXPIRE', key, lease)\n"
    "  return share, #line == 1 and lease or 0\n"
    "end\n"
    "local value, wait = verbs[verb]()\n"
    "return string.format('%.0f %.0f', value or 0, wait or 0)\n";

static const char *const verbs[SHARED_VERB_COUNT] = {
    [SHARED_PING] = "ping",   [SHARED_CLAIM] = "claim",
    [SHARED_PEEK] = "peek",   [SHARED_RELEASE] = "release",
    [SHARED_ALIVE] = "alive", [SHARED_DEAD] = "dead",
    [SHARED_LEASE] = "lease", [SHARED_CONNECTIONS] = "connections",
};

void shared_send(struct redis *redis, uint64_t server, const struct shared_question *question)
{
    struct strings words = {0};

    strings_adopt(&words, mem_format("ringtwice:%s", question->key));
    strings_add(&words, verbs[question->verb]);
    strings_adopt(&words, mem_format("%" PRIx64, server));
    strings_adopt(&words, mem_format("%d", SHARED_LEASE_MILLISECONDS));
    for (size_t i = 0; i < SHARED_NUMBERS; i++)
        strings_adopt(&words, mem_format("%" PRIu64, question->numbers[i]));
    redis_send(redis, &words);
    strings_free(&words);
}

static bool parse_answer(char *text, struct shared_answer *answer)
{
    char *space = text ? strchr(text, ' ') : NULL;

    if (!space)
        return false;
    *space = '\0';
    return text_number(text, UINT32_MAX, &answer->value) &&
           text_number(space + 1, DURATION_MAX * UINT64_C(1000), &answer->wait_ms);
}

bool shared_receive(struct redis *redis, struct shared_answer *answer, struct problem *problem)
{
    struct buffer text = {0};
    bool valid =
        redis_receive(redis, &text, problem) &&
        (parse_answer(text.data, answer) || problem_set(problem, "its answer makes no sense"));

    buffer_free(&text);
    return valid;
}

struct redis *shared_open(const struct redis_setting *setting, struct problem *problem)
{
    struct redis *redis = redis_open(setting, script, problem);

    if (!redis)
        return NULL;
    shared_send(redis, 0, &(struct shared_question){SHARED_PING, "ping"});
    if (shared_receive(redis, &(struct shared_answer){0}, problem))
        return redis;
    redis_close(redis);
    return NULL;
}

void shared_question_encode(const struct shared_question *question, struct buffer *out)
{
    wire_add_number(out, question->verb);
    wire_add_text(out, question->key);
    for (size_t i = 0; i < SHARED_NUMBERS; i++)
        wire_add_number(out, question->numbers[i]);
}

struct shared_question shared_question_decode(struct wire *in)
{
    struct shared_question question = {(enum shared_verb)wire_number(in, SHARED_VERB_COUNT - 1)};

    question.key = wire_text(in);
    for (size_t i = 0; i < SHARED_NUMBERS; i++)
        question.numbers[i] = wire_number(in, UINT64_MAX);
    return question;
}
