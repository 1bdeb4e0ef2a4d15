/* ringtwice-mta-sts: fetches one policy, as net/sts_fetch.h asks, so that only it needs libcurl. */
#include <stdlib.h>
#include <string.h>
#include <sysexits.h>
#include <unistd.h>

#include "base/io.h"
#include "base/log.h"
#include "net/https.h"
#include "net/sts_fetch.h"
#include "supervisor/sandbox.h"

enum {
    CA_FILE_SIZE_MAX = 16 << 20,
    HTTP_OK = 200,
};

struct order {
    const char *host;
    const char *addresses;
    time_t timeout;
    bool has_ca_file;
};

static bool is_plain_text(const char *type)
{
    const char *rest = text_after(type, "text/plain");

    return rest && (!*rest || *rest == ';' || text_is_blank(*rest));
}

/* RFC 8461 sections 3.2 and 3.3. */
static bool check_response(const struct https_response *response, struct problem *problem)
{
    if (response->status != HTTP_OK)
        return problem_set(problem, "the HTTP status is %ld", response->status);
    return is_plain_text(response->content_type) ||
           problem_set(problem, "the media type is not text/plain");
}

static enum sts_frame fetch(const struct order *order, struct https_response *response,
                            struct problem *problem)
{
    char *url = mem_format("https://%s/.well-known/mta-sts.txt", order->host);
    char *resolve = mem_format("%s:443:%s", order->host, order->addresses);
    struct buffer trusted = {0};
    const struct https_request request = {.url = url,
                                          .trusted = order->has_ca_file ? &trusted : NULL,
                                          .resolve = resolve,
                                          .alternative_name = order->host,
                                          .size_max = STS_POLICY_SIZE_MAX,
                                          .timeout = order->timeout};
    enum sts_frame outcome = STS_UNABLE;

    if (order->has_ca_file && !io_read_all(STS_HELPER_CA_FD, &trusted, CA_FILE_SIZE_MAX))
        problem_errno(problem, "cannot read tls_ca_file");
    else if (sandbox_enter(problem))
        outcome = https_fetch(&request, response, problem) && check_response(response, problem)
                      ? STS_FETCHED
                      : STS_FAILED;
    buffer_free(&trusted);
    free(resolve);
    free(url);
    return outcome;
}

static bool read_order(struct buffer *frame, struct order *order)
{
    uint8_t type;

    if (isatty(STDIN_FILENO) || !frame_read(STDIN_FILENO, &type, frame))
        return false;
    struct wire in = wire_over(buffer_text(frame), frame->length);

    order->host = wire_text(&in);
    order->addresses = wire_text(&in);
    order->timeout = (time_t)wire_number(&in, STS_FETCH_SECONDS_MAX);
    order->has_ca_file = wire_flag(&in);
    return type == STS_REQUEST && wire_finished(&in) && sts_is_domain(order->host);
}

int main(void)
{
    struct buffer frame = {0};
    struct order order;
    struct https_response response = {0};
    struct problem problem = {""};

    if (!read_order(&frame, &order))
        log_fatal(EX_USAGE, "this program is only for ringtwice to run");
    enum sts_frame outcome = fetch(&order, &response, &problem);
    bool answered =
        outcome == STS_FETCHED
            ? frame_write(STDIN_FILENO, STS_FETCHED, buffer_text(&response.body),
                          response.body.length)
            : frame_write(STDIN_FILENO, (uint8_t)outcome, problem.text, strlen(problem.text));

    https_response_free(&response);
    buffer_free(&frame);
    return answered ? EX_OK : EX_IOERR;
}
