/* The listener's side of TLS: its certificate, its key and its policy. */
#pragma once

#include <openssl/types.h>

#include "config/config.h"

/* Reads PEM files. With a `key` of -1, the key is beside the chain. Returns NULL on failure. */
SSL_CTX *certificate_load(const struct config *config, int chain, int key, struct problem *problem);
