#include "net/https.h"

#include <curl/curl.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>
#include <stdlib.h>
#include <string.h>

struct download {
    struct buffer *body;
    size_t size_max;
};

static size_t on_data(char *bytes, size_t one, size_t length, void *context)
{
    const struct download *download = context;

    if (length > download->size_max - download->body->length)
        return 0;
    buffer_add(download->body, bytes, length);
    return length;
}

static bool set_trust(CURL *curl, const struct buffer *trusted)
{
    if (!trusted)
        return true;
    struct curl_blob blob = {trusted->data, trusted->length, CURL_BLOB_COPY};

    return trusted->length > 0 && !curl_easy_setopt(curl, CURLOPT_CAINFO_BLOB, &blob) &&
           !curl_easy_setopt(curl, CURLOPT_CAINFO, NULL) &&
           !curl_easy_setopt(curl, CURLOPT_CAPATH, NULL);
}

struct name_check {
    CURL *curl;
    const char *name;
};

/* By itself, libcurl also takes a common name. With another TLS library, that has to do. */
static int on_connected(void *context, char *their_ip, char *our_ip, int their_port, int our_port)
{
    const struct name_check *check = context;
    struct curl_tlssessioninfo *tls;

    if (curl_easy_getinfo(check->curl, CURLINFO_TLS_SSL_PTR, &tls))
        return CURL_PREREQFUNC_ABORT;
    if (tls->backend != CURLSSLBACKEND_OPENSSL)
        return CURL_PREREQFUNC_OK;
    X509 *certificate = tls->internals ? SSL_get0_peer_certificate(tls->internals) : NULL;
    unsigned flags = X509_CHECK_FLAG_NEVER_CHECK_SUBJECT | X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS;

    return certificate && X509_check_host(certificate, check->name, 0, flags, NULL) == 1
               ? CURL_PREREQFUNC_OK
               : CURL_PREREQFUNC_ABORT;
}

static bool set_request(CURL *curl, const struct https_request *request)
{
    return !curl_easy_setopt(curl, CURLOPT_URL, request->url) &&
           !curl_easy_setopt(curl, CURLOPT_PROTOCOLS_STR, "https") &&
           !curl_easy_setopt(curl, CURLOPT_SSLVERSION, (long)CURL_SSLVERSION_TLSv1_2) &&
           !curl_easy_setopt(curl, CURLOPT_PROXY, request->proxy ? request->proxy : "") &&
           !curl_easy_setopt(curl, CURLOPT_NOPROXY, "") &&
           !curl_easy_setopt(curl, CURLOPT_TIMEOUT, (long)request->timeout) &&
           !curl_easy_setopt(curl, CURLOPT_USERAGENT, PACKAGE_NAME) &&
           (!request->form || !curl_easy_setopt(curl, CURLOPT_POSTFIELDS, request->form)) &&
           set_trust(curl, request->trusted);
}

static CURLcode perform(CURL *curl, const struct https_request *request,
                        struct https_response *response)
{
    struct download download = {&response->body, request->size_max};
    struct name_check check = {curl, request->alternative_name};
    const char *type = NULL;

    if (!set_request(curl, request) || curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, on_data) ||
        curl_easy_setopt(curl, CURLOPT_WRITEDATA, &download) ||
        (check.name && (curl_easy_setopt(curl, CURLOPT_PREREQFUNCTION, on_connected) ||
                        curl_easy_setopt(curl, CURLOPT_PREREQDATA, &check))))
        return CURLE_BAD_FUNCTION_ARGUMENT;
    CURLcode code = curl_easy_perform(curl);

    if (code == CURLE_OK)
        code = curl_easy_getinfo(curl, CURLINFO_RESPONSE_CODE, &response->status);
    if (code == CURLE_OK)
        code = curl_easy_getinfo(curl, CURLINFO_CONTENT_TYPE, &type);
    response->content_type = mem_strdup(type ? type : "");
    return code;
}

bool https_fetch(const struct https_request *request, struct https_response *response,
                 struct problem *problem)
{
    CURL *curl = mem_check(curl_easy_init());
    struct curl_slist *addresses =
        request->resolve ? mem_check(curl_slist_append(NULL, request->resolve)) : NULL;
    char reason[CURL_ERROR_SIZE] = "";
    CURLcode code = curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, reason);

    if (code == CURLE_OK)
        code = curl_easy_setopt(curl, CURLOPT_RESOLVE, addresses);
    if (code == CURLE_OK)
        code = perform(curl, request, response);
    curl_easy_cleanup(curl);
    curl_slist_free_all(addresses);
    if (code == CURLE_WRITE_ERROR)
        return problem_set(problem, "the response has more than %zu bytes", request->size_max);
    if (code == CURLE_ABORTED_BY_CALLBACK)
        return problem_set(problem, "the certificate lacks the alternative name %s",
                           request->alternative_name);
    return code == CURLE_OK ||
           problem_set(problem, "%s", *reason ? reason : curl_easy_strerror(code));
}

void https_response_free(struct https_response *response)
{
    free(response->content_type);
    buffer_free(&response->body);
    *response = (struct https_response){0};
}

void https_add_field(struct buffer *form, const char *name, const char *value)
{
    if (!value)
        return;
    char *escaped = mem_check(curl_easy_escape(NULL, value, 0));

    buffer_format(form, "%s%s=%s", form->length > 0 ? "&" : "", name, escaped);
    curl_free(escaped);
}

char *https_find_field(const char *url, const char *name)
{
    for (const char *at = strchr(url, '?'); at; at = strchr(at + 1, '&')) {
        const char *rest = text_after(at + 1, name);
        size_t length = rest && *rest == '=' ? strcspn(rest + 1, "&#") : 0;

        if (length == 0)
            continue;
        char *unescaped = mem_check(curl_easy_unescape(NULL, rest + 1, (int)length, NULL));
        char *value = mem_strdup(unescaped);

        curl_free(unescaped);
        return value;
    }
    return NULL;
}
