/** Every bound on what a peer, a client or a file can make us hold or do. Names end in their unit. */

const KiB = 1024;
const MiB = 1024 * KiB;

// What users store.
export const MAX_KEY_BYTES = 1024;
export const MAX_VALUE_BYTES = MiB;
export const MAX_SERVICE_NAME_BYTES = 64;
export const MAX_METHOD_NAME_BYTES = 64;
export const MAX_UPDATE_RESULT_BYTES = 32 * KiB;
export const MAX_HISTORY_VERSIONS = 10_000;
export const DEFAULT_HISTORY_VERSIONS = 100;

// Databases.
export const MAX_ROW_KEY_BYTES = 4096;
/** Of its keys and values. */
export const MAX_TRANSACTION_BYTES = 1.5 * MiB;
/** Comparisons and steps, nested ones too. */
export const MAX_TRANSACTION_PARTS = 1024;
export const MAX_TRANSACTION_DEPTH = 8;
/** As JSON, with room for every byte to be escaped, in UTF-16. */
export const MAX_TRANSACTION_FILE_BYTES = 20 * MiB;
/** What one transaction may change, and so also how many keys a lease may have. */
export const MAX_CHANGED_ROWS = 10_000;
export const MAX_CHANGED_KEY_BYTES = 3 * MiB;
/** With the values, which it need not have sent if it keeps them. */
export const MAX_CHANGED_BYTES = MAX_CHANGED_KEY_BYTES + MAX_TRANSACTION_BYTES;
/** What one transaction or read may look at. */
export const MAX_VISITED_ROWS = 40_000;
export const MAX_VISITED_BYTES = 32 * MiB;
export const MAX_RESULT_BYTES = 3 * MiB + 64 * KiB;
export const LEAST_LEASE_MS = 1000;
export const MAX_LEASE_MS = 9e12;
export const MAX_LEASES = 100_000;
/** Half of what a revision can be, so that a restore leaves room to go on. */
export const MAX_RESTORED_REVISION = 2 ** 47;
export const MAX_EVENTS_PAGE_BYTES = 256 * KiB;
export const MAX_DATABASE_WATCHES_PER_LINK = 16_384;
export const MAX_DATABASE_WATCH_KEY_BYTES_PER_LINK = 4 * MiB;
export const MAX_DATABASE_WATCHES = 131_072;
export const MAX_DATABASE_WATCH_KEY_BYTES = 32 * MiB;
/** Events from one seat that a client holds until others confirm them. */
export const MAX_UNCONFIRMED_EVENT_BYTES = 32 * MiB;

// Services' code.
/** In one entity. Each seat has them all in memory. */
export const MAX_ALARMS = 100_000;
export const MAX_ALARM_NAME_BYTES = 256;
export const DEFAULT_SERVICE_TIMEOUT_MS = 1000;
export const MAX_OVERRUNS_PER_CREDENTIAL = 64;
export const MAX_RESTING_ALARMS = 16_384;
export const MAX_PUT_OFF_BATCHES = 16_384;
export const REMEMBERED_EXECUTIONS = 1024;

// Large entities.
/** A slot begins no further operation once it has done this much. */
export const SLOT_CHANGED_ROWS = 1024;
export const SLOT_VISITED_ROWS = 8192;
export const SLOT_BYTES = 2 * MiB;
/** Likewise a request, by its results. */
export const REQUEST_RESULT_BYTES = 256 * KiB;
/** One slot's head and row changes. */
export const MAX_STEP_BYTES = 48 * MiB;
/** Results over this size count against their credential, which keeps so many of them, and so many bytes. */
export const SMALL_RESULT_BYTES = 4 * KiB;
export const MAX_LARGE_RESULTS_PER_CREDENTIAL = 1024;
export const MAX_LARGE_RESULT_BYTES_PER_CREDENTIAL = 32 * MiB;
export const PAGE_CACHE_BYTES = 16 * MiB;
/** Pages that are not in a checkpoint yet, and recent versions, over all the entities that are in memory. */
export const LOADED_ENTITIES_BYTES = 32 * MiB;
export const MAX_FETCH_PAGES = 512;
/** What a source keeps for others' copies is at most this, or four times the entity if that is more. */
export const LEAST_PINNED_BYTES = 512 * MiB;

// The ring.
export const MAX_FAULTS = 10;
export const MAX_SEATS = 3 * MAX_FAULTS + 1;
export const MAX_MEMBERS = 10_000;
export const MAX_URL_BYTES = 512;
export const MAX_REASON_BYTES = 1024;

// Routing.
/** Every member, and as many nodes that were or will be. */
export const MAX_KNOWN_ADDRESSES = 2 * MAX_MEMBERS;
export const MAX_CLOCK_SAMPLES = 4 * MAX_SEATS;
export const MAX_SEED_DIALS = 8;
export const MAX_LOOKUP_HOPS = 48;

// Frames.
export const MAX_FRAME_BYTES = 4 * MiB;
export const MAX_HANDSHAKE_FRAME_BYTES = 4 * KiB;
export const MAX_NESTING_DEPTH = 32;
export const MAX_FRAME_ITEMS = 131_072;
export const MAX_FRAME_MESSAGES = 1024;
export const MAX_FRAME_FRAGMENTS = 256;

// Links.
export const HANDSHAKE_TIMEOUT_MS = 5000;
export const MAX_HANDSHAKES = 256;
export const MAX_CLIENT_LINKS = 2560;
export const MAX_LINKS_PER_CREDENTIAL = 2048;
export const MAX_LINKS_PER_NODE = 4;
/** A link with this much unread is congested, and takes no more calls. */
export const LINK_CONGESTED_BYTES = 8 * MiB;
/** A link with this much unread is closed. */
export const MAX_LINK_QUEUE_BYTES = 32 * MiB;
/** Unread bytes and unfinished frames over all links; past it, the link with the most is closed. */
export const MAX_QUEUED_BYTES = 96 * MiB;
export const MAX_DIAL_QUEUE_BYTES = 4 * MiB;
export const MAX_CALLS_PER_LINK = 2048;
/** A line that carries less is taken for stalled, and so is one link of the several that share a line. */
export const LEAST_LINE_BYTES_PER_SECOND = 64 * KiB;
export const LEAST_LINK_BYTES_PER_SECOND = 8 * KiB;
/** How long bytes on their way can keep a call waiting, and how long a peer that is slow to answer can. */
export const MAX_LINK_WAIT_MS = 600_000;
export const MAX_ANSWER_WAIT_MS = 60_000;
/** Calls that were given up, and whose late answers would still show how slow the peer is. */
export const MAX_MISSED_CALLS_PER_LINK = 64;
/** More than this is fetched from one seat, and is not sent again while it may be on its way. */
export const LARGE_CONTENT_BYTES = 16 * KiB;

// Requests and batches.
export const MAX_REQUEST_BYTES = MAX_TRANSACTION_BYTES + 128 * KiB;
/** For any uid but a large entity's, since release 1 takes no more. */
export const MAX_SMALL_REQUEST_BYTES = MAX_VALUE_BYTES + 64 * KiB;
export const MAX_ANSWER_BYTES = MAX_RESULT_BYTES + 640 * KiB;
export const MAX_DATABASE_OPERATIONS = 512;
/** For a table or a service with rows, and the most that release 1 takes. */
export const MAX_REQUEST_OPERATIONS = 128;
export const MAX_SERVICE_OPERATIONS = 8;
export const MAX_SHEET_LEAVES = 64;
export const MAX_BATCH_REQUESTS = 256;
export const MAX_BATCH_BYTES = 2 * MiB;
export const MAX_CLOCK_LEAD_MS = 30_000;
export const REQUEST_LIFE_MS = 30_000;
/** Requests that one credential may have waiting at a node; past it they are refused as busy. */
export const MAX_WAITING_REQUESTS_PER_CREDENTIAL = 4096;
export const MAX_WAITING_BYTES_PER_CREDENTIAL = 24 * MiB;
export const MAX_WAITING_REQUESTS = 12_288;
export const MAX_WAITING_BYTES = 64 * MiB;
export const MAX_HELD_READ_BYTES = 16 * MiB;
/** No further read of a database begins in a turn of the event loop once they have taken this long. */
export const READING_TURN_MS = 10;
export const MAX_STORE_BACKLOG_BYTES = 48 * MiB;

// A client.
export const MAX_CLIENT_REQUESTS_IN_FLIGHT = 512;
export const MAX_CLIENT_BYTES_IN_FLIGHT = 6 * MiB;
/** On a slow line, more would be too old for the seats by the time it arrived. */
export const LEAST_CLIENT_BYTES_IN_FLIGHT = 512 * KiB;
/** Uids whose floor was found to lie ahead of the ring's time. */
export const MAX_CLIENT_FLOORS = 4096;
export const MAX_CLIENT_READS_IN_FLIGHT = 512;
/** The large entities that a client remembers to have begun. */
export const MAX_KNOWN_ENTITIES = 4096;
/** At once, by one client. It is far below a link's bound on calls, which reads share. */
export const MAX_BEGINNINGS_ASKED = 256;
export const MAX_CLIENT_OPERATIONS = 262_144;

// Agreement.
/** Uids that one peer's word may keep open, with no request or lock behind them. */
export const MAX_UIDS_OPENED_PER_PEER = 1024;
/** Statements kept for slots of a uid that we have not reached. For rounds, each seat's latest is kept. */
export const MAX_EARLY_STATEMENTS_PER_SEAT = 4;
/** Those for which a node keeps hints. */
export const MAX_BUSY_UIDS = 256;
/** Timeouts that one credential's requests may turn into round changes. A client that writes to one seat causes them. */
export const MAX_RETRIES_PER_SECOND = 64;
export const MAX_RETRIES_AT_ONCE = 256;
/** Batches that a node sends again because a round failed, or to one seat that asks for them. */
export const MAX_RESENT_BYTES_PER_SECOND = 8 * MiB;
export const MAX_ABANDONED_VOTES_PER_CREDENTIAL = 4096;
export const MAX_NUDGES_IN_FLIGHT = 256;
/** Slots that a fellow seat may have us open with no client behind them. Each leaves a head on the disk. */
export const MAX_NUDGES_AT_ONCE = 4096;
export const MAX_NUDGES_PER_SECOND = 0.1;
export const WITNESSED_DECISIONS = 128;

// At most once.
export const MAX_SESSIONS_PER_CREDENTIAL = 256;
export const MAX_SESSION_TABLE_BYTES = MiB;
export const SESSION_LIFE_MS = 120_000;
/** A node's latest slots, whose earlier floors it remembers. */
export const REMEMBERED_FLOORS = 16_384;

// Pages, watches and caches.
export const MAX_PAGE_ENTRIES = 1024;
export const MAX_FETCH_ITEMS = 128;
export const MAX_FETCHES_PER_PEER = 2;
/** Listings and summaries that one takeOver or catch-up has asked of one peer and not yet worked through. */
export const MAX_PARTS_PER_PEER = 16;
export const MAX_SUMMARIES = 16;
export const MAX_CHAIN_PAGE_ENTRIES = 128;
/** Calls that scan the store: how many run at once, and how many one peer may have waiting. */
export const MAX_SCANS = 4;
export const MAX_SCANS_PER_PEER = 64;
export const MAX_PAGE_BYTES = MiB;
export const MAX_WATCHES_PER_LINK = 1024;
export const MAX_WATCHES = 32_768;
export const MAX_WATCH_BUFFER_BYTES = 4 * MiB;
export const RATIONED_PARTIES = 16_384;
export const SIGNATURE_CACHE_ENTRIES = 65_536;
export const OUTCOME_CACHE_BYTES = 16 * MiB;
export const HEAD_CACHE_BYTES = 24 * MiB;

// Reports, listings and blobs.
export const MAX_SERVED_RANGES = 4096;
export const MAX_REPORTED_EVIDENCE = 64;
export const MAX_REPORTED_SERVICES = 256;
/** The largest so many are in a status, and have series in the metrics. */
export const MAX_REPORTED_DATABASES = 64;
export const MAX_FORMER_MEMBERS_ASKED = 16;
/** Nodes that one status or one page of a listing asks at once. */
export const MAX_NODES_ASKED = 64;
export const MAX_CLIENT_SMALL_BLOBS_IN_FLIGHT = 64;
export const MAX_CLIENT_LARGE_BLOBS_IN_FLIGHT = 4;
export const MAX_CLIENT_FETCHES = 16;
export const MAX_CLIENT_WATCHES = 16_384;

// Holdings.
export const MAX_TENURES_PER_RANGE = 16;

// The log.
/** Lines that wait for a slow reader; past it they are dropped. */
export const MAX_LOG_BACKLOG_BYTES = MiB;

// The dashboard and the metrics.
export const MAX_DASHBOARD_VIEWERS = 32;
export const MAX_DASHBOARD_BODY_BYTES = 16 * KiB;
/** Keys being located, and likewise buttons being acted on, at one time. */
export const MAX_DASHBOARD_CALLS = 8;
export const MAX_FEED_EVENTS = 200;
export const MAX_METRICS_CONNECTIONS = 32;

// The gateway.
/** As in etcd. JSON has room for the same bytes in base64. */
export const MAX_GATEWAY_MESSAGE_BYTES = 2 * MiB;
export const MAX_GATEWAY_JSON_BYTES = 3 * MiB;
export const MAX_GATEWAY_TXN_OPERATIONS = 128;
export const MAX_GATEWAY_MESSAGE_DEPTH = 32;
export const MAX_GATEWAY_MESSAGE_ITEMS = 16_384;
export const MAX_GATEWAY_CONNECTIONS = 4096;
/** What a client of HTTP/2 may send before it acknowledges the gateway's settings. */
export const MAX_GATEWAY_GREETING_BYTES = 128 * KiB;
export const MAX_GATEWAY_STREAMS_PER_CONNECTION = 4096;
export const MAX_GATEWAY_CALLS = 16_384;
export const MAX_GATEWAY_RENEWALS_PER_STREAM = 64;
/** Ranges of more than a page: how many are read at once, and how large one call's may be. */
export const MAX_GATEWAY_WIDE_RANGES = 4;
export const MAX_GATEWAY_ANSWER_BYTES = 64 * MiB;
/** A stream with this much unread is sent no more. */
export const GATEWAY_BACKED_UP_BYTES = 256 * KiB;
/** Unfinished requests and unread answers; past it, the call that has waited longest is ended. */
export const MAX_GATEWAY_HELD_BYTES = 256 * MiB;
/** Requests that wait for the ring; past it, further large ones are refused. */
export const MAX_GATEWAY_RUNNING_BYTES = 128 * MiB;
/** For a first request, for the rest of one, and for reading an answer. */
export const MAX_GATEWAY_STALL_MS = 60_000;
export const MAX_GATEWAY_IDLE_MS = 600_000;

// Files.
export const MAX_OPEN_TABLES = 74;
/** Of a file that is read whole, such as node.json. */
export const MAX_TEXT_FILE_BYTES = 4 * MiB;

// Supervision.
export const MAX_RESTARTS = 10;
export const RESTART_WINDOW_MS = 60_000;

// The command line.
/** JSON takes up to 6 characters for a byte, and the last term is for field names and spaces. */
export const MAX_BACKUP_LINE_BYTES = 6 * (MAX_VALUE_BYTES + MAX_KEY_BYTES) + 4 * KiB;
/** Input that may go by without an item: the longest line in UTF-16, and what is read ahead of it. */
export const MAX_BACKUP_GAP_BYTES = 3 * MAX_BACKUP_LINE_BYTES;
/** This much of a file waits in memory until it is known to be whole. The rest waits in the temporary folder. */
export const MAX_HELD_FILE_BYTES = 8 * MiB;
/** How many times larger than its distinct chunks a file in a backup may be, unless the user allows more. */
export const MAX_FILE_EXPANSION = 1024;
/** A receipt carries the roster's whole chain. */
export const MAX_RECEIPT_FILE_BYTES = 256 * MiB;
export const MAX_DEV_NODES = 64;
export const MAX_DEV_LOG_BYTES = 4 * MiB;
