/** What viewers can make the dashboard hold or do. */

export const MAX_DASHBOARD_VIEWERS = 32;
export const MAX_DASHBOARD_BODY_BYTES = 16 * 1024;
/** Keys being located, and likewise buttons being acted on, at one time. */
export const MAX_DASHBOARD_CALLS = 8;
export const MAX_FEED_EVENTS = 200;
