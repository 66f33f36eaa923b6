"""Facts of SQLite's published file format, for the code that reads or clears its pages directly."""

PAGE_BYTES = 4096  # SQLite's default, which every journal has
FILE_HEADER_BYTES = 100
FREE_LIST_OFFSET = 32  # in the file's header: the list's first page, and the number of free pages
LINK_BYTES = 4  # a page's number, where one page names another
LEAF_HEADER_BYTES = 8  # a branch's header goes on with the number of its last child

# The first byte of a tree's page
INDEX_BRANCH = 2
TABLE_BRANCH = 5
INDEX_LEAF = 10
TABLE_LEAF = 13
TREE_KINDS = (INDEX_BRANCH, TABLE_BRANCH, INDEX_LEAF, TABLE_LEAF)


def read_varint(data: bytes, at: int) -> tuple[int, int]:
    """SQLite's integer of seven bits a byte, but eight in a ninth, and the position after it."""
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | data[end] & 0x7F
        if data[end] < 0x80:
            return value, end + 1
    return value << 8 | data[at + 8], at + 9


def bytes_in_cell(size: int, page_bytes: int, is_table: bool) -> int:
    """How much of a row SQLite keeps in the tree's own page. The rest goes to overflow pages."""
    most = page_bytes - 35 if is_table else (page_bytes - 12) * 64 // 255 - 23
    if size <= most:
        return size
    least = (page_bytes - 12) * 32 // 255 - 23
    to_fill_pages = least + (size - least) % (page_bytes - LINK_BYTES)
    return to_fill_pages if to_fill_pages <= most else least
